import html.parser
import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxspat as jsp
from tests.support.designs import spatial_panel

AWKWARD = [
    r"<script>alert('x')</script> & &amp;",
    r"a|b \| \\ `c` *d* _e_ ~~f~~ [g](h)",
    r"$5 or $6, 10% #1 {x_y^2} \input{z}",
    '[2] "quoted" --- λ Δ é',
    "(a) first\nsecond",
    "*star",
]


def made(names=("a", "b"), errors=0.1, converged=True, **params):
    """A result with these numbers, and no fitting."""
    params = {"beta": [0.3, -0.18], "spatial_lag": 0.2, "sigma2": 1.0} | params
    params = {name: np.asarray(value) for name, value in params.items()}
    cov = np.eye(sum(value.size for value in params.values())) * np.square(errors)
    model = jsp.FixedEffects()
    if "time_lag" in params:
        model = jsp.Dynamic(space_time_lag=False)
    estimate = jsp.Estimate(params, cov, np.asarray(-1234.5), np.asarray(converged))
    return jsp.Result(model, spatial_panel(names=names), estimate, "hessian")


@pytest.fixture(scope="module")
def awkward():
    fits = {name: made(AWKWARD[j : j + 2]) for j, name in enumerate(AWKWARD[:-1])}
    return jsp.compare(fits | {AWKWARD[-1]: made(errors=1e-9, converged=False)})


class Cells(html.parser.HTMLParser):
    """The tags of some HTML, and the text of each cell."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = set(), [""]
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.texts += [""] * (tag in ("td", "th", "p"))

    def handle_data(self, data):
        self.texts[-1] += data.strip("\n")


def test_text():
    table = jsp.compare({"One": made(), "Two": made(("b", "c"), beta=[-1e-4, 12.0])})
    assert str(table).splitlines()[:17] == [
        "==========================================",
        "                    One           Two",
        "------------------------------------------",
        "a                   0.300***",
        "                   (0.100)",
        "b                  -0.180*        0.000",
        "                   (0.100)       (0.100)",
        "c                                12.000***",
        "                                 (0.100)",
        "spatial_lag         0.200**       0.200**",
        "                   (0.100)       (0.100)",
        "sigma2              1.000***      1.000***",
        "                   (0.100)       (0.100)",
        "------------------------------------------",
        "Units                  14            14",
        "Periods                 6             6",
        "Observations           70            70",
    ]


def test_the_frame_holds_the_results_own_numbers():
    static, dynamic = made(), made(time_lag=0.3)
    frame = jsp.compare([static, dynamic], impacts=["short", "long"]).to_frame()
    columns = ["estimate", "std_error", "z", "pvalue"]
    assert_array_equal(frame.loc["Coefficients", "(2)"], dynamic.tidy()[columns])
    for name, impacts in (("(1)", static.impacts()), ("(2)", dynamic.impacts("long"))):
        expected = impacts.xs("indirect", level="effect")[columns]
        assert_array_equal(frame.loc["Indirect impacts, long run", name], expected)
    assert frame["(2)", "estimate"]["Fit", "AIC"] == dynamic.aic
    assert np.isnan(frame["(1)", "estimate"]["Coefficients", "time_lag"])


def test_options():
    fits = [made(), made(("log( a )", "b"))]
    labels = {"a": "Price", "log(a)": "Price", "absent": "Unused"}
    text = str(jsp.compare(fits, labels=labels, digits=1, stars=False, below="z"))
    assert re.search(r"Price +0\.3 +0\.3\n +\(3\.00\) +\(3\.00\)\n", text)
    assert "*" not in text
    assert "z statistics in parentheses" in text


@pytest.mark.parametrize(
    ("estimate", "error", "expected"),
    [
        (0.00123, 0.00005, r"0\.00123\*\*\*\s+\(0\.00005\)"),
        (2.5e-9, 1e-9, r"2\.50e-09\*\*\s+\(1\.00e-09\)"),
        (4e12, 1e12, r"4\.00e\+12\*\*\*\s+\(1\.00e\+12\)"),
        (0.0004, np.nan, r"0\.0004\n\n"),
    ],
)
def test_no_number_is_rounded_away(estimate, error, expected):
    assert re.search(expected, str(jsp.compare(made(beta=[estimate, 1], errors=error))))


def test_notes_warn_of_what_the_numbers_hide(awkward):
    assert "Warning for *star: The fit did not converge" in str(awkward)
    other = jsp.Result(
        jsp.FixedEffects(approach="direct"), made().panel, made().estimate, "cluster"
    )
    text = str(jsp.compare([made(), other]))
    assert "Covariance: (1) hessian; (2) cluster." in text
    assert "cannot be compared" in text


def assert_names_are_text(markup):
    cells = Cells(markup)
    assert cells.tags <= {
        "div",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
        "p",
        "sup",
    }
    for name in AWKWARD:
        assert cells.texts.count(name.replace("\n", " ")) == 2


def test_html_keeps_names_as_text(awkward):
    assert_names_are_text(awkward._repr_html_())


def test_markdown_keeps_names_as_text(awkward):
    markdown = pytest.importorskip("markdown")
    assert_names_are_text(
        markdown.markdown(awkward.to_markdown(), extensions=["tables"])
    )
    assert "$" not in awkward.to_markdown()


def test_a_summary_keeps_names_as_text():
    result = made(AWKWARD[:2])
    description = result.panel._description
    panel = result.panel._updated(
        _description=type(description)(
            description.names, response="<i>y</i>", notes=("<img src=x>",)
        )
    )
    result = jsp.Result(result.model, panel, result.estimate, "hessian")
    cells = Cells(result._repr_html_())
    assert {*AWKWARD[:2], "<i>y</i>", "<img src=x>"} <= set(cells.texts)
    assert not cells.tags & {"script", "i", "img"}


def test_latex(awkward):
    latex = awkward.to_latex("50% of R&D", "tab:main_1")
    assert r"\caption{50\% of R\&D}" in latex
    assert (
        r"\$5 or \$6, 10\% \#1 \{x\_y\textasciicircum{}2\} \textbackslash{}in" in latex
    )
    assert r"-{}-{}- $\lambda$ $\Delta$ é" in latex
    assert r"$-1.80\times10^{-1}{}^{***}$" in latex
    assert "$-1{,}234.50$" in latex
    assert not re.search(r"^[\[(*]", latex, re.MULTILINE)
    assert r"\begin{table}" not in awkward.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path):
    tables = awkward.to_latex(AWKWARD[2], "tab:a_b") + jsp.compare(made()).to_latex()
    (tmp_path / "t.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}"
        rf"\begin{{document}}{tables}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1500:]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: jsp.compare([]), "an empty collection"),
        (lambda r: jsp.compare([r, r.tidy()]), "not DataFrame"),
        (lambda r: jsp.compare({1: r, "1": r}), "print alike"),
        (lambda r: jsp.compare(r, labels={"a": "b"}), "both labelled 'b'"),
        (lambda r: jsp.compare(r, below="t"), "below must be one of"),
        (lambda r: jsp.compare(r, digits=-1), "digits must be one of"),
        (lambda r: jsp.compare(r, impacts="long"), r"Fit '\(1\)'.*dynamic model"),
        (lambda r: jsp.compare(r).to_latex("a", "}b"), "label needs"),
        (lambda r: jsp.compare(r).to_latex(label="b"), "label needs a caption"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(made())

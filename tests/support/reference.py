"""Reference values for the two bundled panels.

They were computed by a separate dense implementation. A fit's `peer` is the R package
that gave the same point estimates, where one has the model.
"""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

import jaxspat as jsp

DATASETS = ("cigar", "produc")


@functools.cache
def load(dataset):
    path = Path(__file__).parents[1] / "reference" / f"{dataset}.json"
    return json.loads(path.read_text())


@functools.cache
def panel_of(dataset, formula=None):
    reference, bundled = load(dataset), getattr(jsp.datasets, dataset)()
    return jsp.Panel.from_frame(
        formula or reference["formula"],
        bundled.data,
        bundled.weights,
        unit=reference["unit"],
        time=reference["time"],
    )


def cases(model):
    """Parameters (dataset, case) for each reference fit of a model."""
    return [
        pytest.param(dataset, case, id=f"{dataset}-{name}")
        for dataset in DATASETS
        for name, case in load(dataset)["fits"].items()
        if case["model"] == model
    ]


def fit_case(dataset, case, **options):
    model = getattr(jsp, case["model"])(**case["options"])
    return jsp.fit(model, panel_of(dataset, case.get("formula")), **options)


def assert_matches(series, expected, *, rtol=0.0, atol=0.0):
    """Compare by name, without spaces."""
    found = {name.replace(" ", ""): value for name, value in series.items()}
    actual = [found[name.replace(" ", "")] for name in expected]
    np.testing.assert_allclose(actual, list(expected.values()), rtol=rtol, atol=atol)


def check_likelihood_case(dataset, case):
    """Hold a fit to every number that its case has."""
    kinds = [kind for kind in ("hessian", "information") if f"se_{kind}" in case]
    for kind in kinds or ["hessian"]:
        result = fit_case(dataset, case, cov=kind)
        assert result.converged
        assert len(result.params) == len(case["params"])
        assert_matches(result.params, case["params"], atol=1e-5)
        if kinds:
            assert_matches(result.std_errors, case[f"se_{kind}"], rtol=1e-3)
        if "loglik" in case:
            assert result.loglik == pytest.approx(case["loglik"], abs=1e-5)
            assert result.nobs == case["nobs"]

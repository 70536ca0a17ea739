import pytest

import jaxspat as jsp
from tests.support import reference

CALLS = {
    "lm_tests(effects='none')": ("lm_tests", {"effects": "none"}),
    "lm_tests(effects='individual')": ("lm_tests", {"effects": "individual"}),
    "bsk_tests()": ("bsk_tests", {}),
    "bsjk_tests()": ("bsjk_tests", {}),
    "cd_test(effects='none')": ("cd_test", {"effects": "none"}),
    "cd_test(effects='individual')": ("cd_test", {"effects": "individual"}),
}


@pytest.mark.parametrize(
    ("dataset", "call"),
    [(d, call) for d in reference.DATASETS for call in reference.load(d)["tests"]],
)
def test_statistics(dataset, call):
    name, options = CALLS[call]
    frame = getattr(jsp.diagnostics, name)(reference.panel_of(dataset), **options)
    expected = reference.load(dataset)["tests"][call]
    assert list(frame.index) == list(expected)
    assert list(frame.columns) == ["statistic", "df", "pvalue"]
    reference.assert_matches(frame["statistic"], expected, rtol=1e-7)

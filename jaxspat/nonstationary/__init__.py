"""Unit roots, cointegration and error correction for spatial panels."""

from jaxspat.nonstationary._cointegration import CointegrationTest, cointegration_test
from jaxspat.nonstationary._error_correction import ErrorCorrection, error_correction
from jaxspat.nonstationary._long_run import (
    CointegratingRegression,
    cointegrating_regression,
)
from jaxspat.nonstationary._methods import critical_values
from jaxspat.nonstationary._outcome import SimulatedTest
from jaxspat.nonstationary._unit_roots import unit_root_table, unit_root_test

__all__ = [
    "CointegratingRegression",
    "CointegrationTest",
    "ErrorCorrection",
    "SimulatedTest",
    "cointegrating_regression",
    "cointegration_test",
    "critical_values",
    "error_correction",
    "unit_root_table",
    "unit_root_test",
]

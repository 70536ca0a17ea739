"""The roots of a dynamic fit, and its regime."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspat._messages import FitWarning
from jaxspat._models import checks
from jaxspat._models.model import is_dynamic, lags_of
from jaxspat._models.regression import LAGS
from jaxspat._results.inference import HypothesisTest, delta_covariance, wald_test
from jaxspat._storage import stored
from jaxspat._weights.operators import process_roots

if TYPE_CHECKING:
    from jaxspat._results.result import Result

_LEVEL = 0.01
_MEANINGS = {
    "stable": "Every root lies inside the unit circle, so shocks die out.",
    "spatially cointegrated": (
        "The root of the units' common movement cannot be told from one: they share a "
        "trend, and deviations from it die out."
    ),
    "pure unit root": "No root can be told from one: each unit has a trend of its own.",
    "explosive": "A root lies outside the unit circle, so shocks grow.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Stability:
    """The dynamics of a fit (Lee and Yu, 2010, section 3.1).

    Attributes:
        roots: (time_lag + space_time_lag w) / (1 - spatial_lag w) for each eigenvalue
            w of W, largest modulus first. On the sparse path, for a sample of
            approximate eigenvalues that includes the extreme ones.
        regime: "stable", "spatially cointegrated", "pure unit root" or "explosive".
            A root counts as one unless a Wald test rejects that at the 1% level.
        test: The Wald test that the lag coefficients sum to one; NaN if they have no
            variance, as on a bound.
    """

    roots: np.ndarray
    regime: str
    test: HypothesisTest

    def __repr__(self) -> str:
        return (
            f"Regime: {self.regime}. {_MEANINGS[self.regime]}\n"
            f"Largest root: {abs(self.roots[0]):.4f} in modulus\n{self.test}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("Stability", **vars(self))


class _Lags:
    """A fit's three lag coefficients, zero if absent, and linear tests of them."""

    def __init__(self, result: "Result") -> None:
        params = result._params
        if not is_dynamic(params):
            raise ValueError(
                f"{result.model._title()} has no time lag, so it has no dynamics to "
                "describe. Fit a dynamic model, such as Dynamic()."
            )
        checks.check_constant_weights(result.panel, "weights", "A test of stability")
        self.present = [role for role in LAGS if role in params]
        self.values = np.array(lags_of(params))
        self.cov = delta_covariance(result._layout.picks(LAGS), result._cov)
        self.is_spatial = self.present != ["time_lag"]
        weights = result._fitted_panel.weights
        n = result.panel.y.shape[1]
        self.eigenvalues = weights._host.eigenvalues if self.is_spatial else np.zeros(n)
        self.roots = process_roots(*lags_of(params), self.eigenvalues)

    def test(
        self, name: str, rows: list[list[float]], targets: list[float]
    ) -> HypothesisTest:
        matrix = np.array(rows)
        try:
            return wald_test(
                name, matrix @ self.values - targets, matrix @ self.cov @ matrix.T
            )
        except ValueError:  # A coefficient is absent or on a bound: it has no variance.
            return HypothesisTest(name, np.nan, len(rows), np.nan)

    def is_plausible(self, rows: list[list[float]], targets: list[float]) -> bool:
        is_exact = np.allclose(np.array(rows) @ self.values, targets, rtol=0, atol=1e-5)
        return is_exact or self.test("", rows, targets).pvalue >= _LEVEL

    def is_on_circle(self, position: int) -> bool:
        """Whether a root cannot be told from 1, or from -1 if it is negative."""
        w, root = self.eigenvalues[position].real, self.roots[position].real
        gap = (root - np.sign(root)) * (1 - self.values[2] * w)
        # time_lag + w space_time_lag + root w spatial_lag equals the root, and holding
        # the root in it fixed gives the root's own variance, up to the factor in `gap`.
        return self.is_plausible([[1, w, root * w]], [root - gap])

    def regime(self) -> str:
        rows = [[1.0, 0.0, 0.0], [0.0, 1.0, 1.0]][: 1 + self.is_spatial]
        if self.is_plausible(rows, [1.0, 0.0][: len(rows)]):
            return "pure unit root"
        largest = int(np.argmax(np.abs(self.roots)))
        is_outside = abs(self.roots[largest]) >= 1
        if is_outside and not self.is_on_circle(largest):
            return "explosive"
        common = int(np.argmax(self.eigenvalues.real))
        if (
            self.is_spatial
            and self.roots[common].real > 0
            and self.is_on_circle(common)
        ):
            return "spatially cointegrated"
        return "explosive" if is_outside else "stable"


def stability(result: "Result") -> Stability:
    lags = _Lags(result)
    test = lags.test(f"Wald test of {' + '.join(lags.present)} = 1", [[1, 1, 1]], [1])
    order = np.argsort(-np.abs(lags.roots), kind="stable")
    return Stability(lags.roots[order], lags.regime(), test)


def explosion(result: "Result") -> list[str]:
    """The warning for an explosive fit, unless its approach removed those roots."""
    if len(result.panel._each_weights("weights")) > 1:
        return []
    lags = _Lags(result)
    sizes = np.abs(lags.roots)
    is_differenced = getattr(result.model, "approach", None) == "difference"
    if is_differenced:
        sizes = sizes[np.abs(lags.eigenvalues - 1) > 1e-3]
    if not sizes.max() > 1 or lags.regime() != "explosive":
        return []
    advice = (
        "It remains after I - W: difference the series in time."
        if is_differenced
        else 'Dynamic(approach="difference") removes explosive roots that units share.'
    )
    return [
        f"The fit is explosive: its largest root is {sizes.max():.4f} in modulus, "
        f"where the estimator's distribution is not known. {advice}"
    ]


def require_stable(result: "Result") -> None:
    """Refuse a long run that does not exist, and warn of one that may not."""
    lags = _Lags(result)
    largest, regime = np.abs(lags.roots).max(), lags.regime()
    if not largest < 1:
        raise ValueError(
            f"There are no long-run impacts, because the process is not stable: it is "
            f"{regime}, with a root of modulus {largest:.4f}. Use horizon=h."
        )
    if regime != "stable":
        warnings.warn(
            f"The largest root, {largest:.4f}, cannot be told from one ({regime}), so "
            "the long run may not exist and its standard errors are unreliable.",
            FitWarning,
            stacklevel=5,
        )

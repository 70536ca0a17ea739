"""The roots of a dynamic fit, its regime, and its error correction form."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxspat._estimation.objective import Params
from jaxspat._messages import FitWarning
from jaxspat._models.model import is_dynamic
from jaxspat._models.regression import LAGS
from jaxspat._results.coefficients import Coefficients
from jaxspat._results.inference import HypothesisTest, delta_covariance, wald_test
from jaxspat._results.naming import Layout
from jaxspat._results.summary import Summary
from jaxspat._storage import stored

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
        self.present = [role for role in LAGS if role in params]
        self.values = np.array([float(params.get(role, 0.0)) for role in LAGS])
        self.cov = delta_covariance(result._layout.picks(LAGS), result._cov)
        self.is_spatial = self.present != ["time_lag"]
        weights = result._fitted_panel.weights
        n = result.panel.y.shape[1]
        self.eigenvalues = weights._host.eigenvalues if self.is_spatial else np.zeros(n)
        time, space_time, spatial = self.values
        self.roots = (time + space_time * self.eigenvalues) / (
            1 - spatial * self.eigenvalues
        )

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


class ErrorCorrection(Coefficients):
    r"""A spatially cointegrated fit, in error correction form.

    $$\Delta y_t = \lambda W \Delta y_t + a (I - W) y_{t-1} + X_t \beta + c + v_t$$

    The `adjustment` a is `time_lag` - 1 (Lee and Yu, 2010, section 3.2). The estimates
    are the fit's own: the restriction that its lags sum to one is not imposed.
    """

    def __init__(self, result: "Result") -> None:
        found = stability(result)
        if found.regime != "spatially cointegrated":
            raise ValueError(
                "The error correction form needs a spatially cointegrated fit, and "
                f"this one is {found.regime}. {found.test}."
            )
        self._result, self._panel, self._test = result, result._fitted_panel, found.test
        if self._panel.weights._unequal_rows.any():
            raise ValueError(
                "The error correction form needs rows of W that sum to one."
            )
        fitted = result._params
        params: Params = {
            key: fitted[key] for key in ("beta", "spatial_lag") if key in fitted
        }
        params["adjustment"] = np.float64(fitted.get("time_lag", 0.0) - 1)
        layout = Layout.of(result.model, result.panel, params)
        sources = [
            "time_lag" if name == "adjustment" else name for name in layout.names
        ]
        picks = result._layout.picks(sources)[np.argsort(layout.order)]
        super().__init__(layout, params, delta_covariance(picks, result._cov))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("ErrorCorrection", result=self._result)

    @property
    def rank(self) -> int:
        """The cointegration rank: n less the number of W's unit eigenvalues."""
        return self._panel.weights.n - self._panel.weights._host.block_count

    @property
    def deviations(self) -> pd.DataFrame:
        """The stationary series (I - W) y, with a row a period and a column a unit."""
        panel = self._panel
        values = np.asarray(panel.y) - panel.weights.lag(np.asarray(panel.y))
        return pd.DataFrame(values, panel._period_index, panel._unit_index)

    def matrix(self) -> pd.DataFrame:
        """a (I - spatial_lag W)^-1 (I - W), which takes y to its expected change."""
        weights, index = self._panel.weights._dense.matrix, self._panel._unit_index
        identity = np.eye(len(weights))
        spatial = identity - self._params.get("spatial_lag", 0.0) * weights
        values = self._params["adjustment"] * np.linalg.solve(
            spatial, identity - weights
        )
        return pd.DataFrame(values, index, index)

    def summary(self) -> Summary:
        """A table of the estimates: text to print, which a notebook shows as HTML."""
        facts = [
            ("Response", f"change in {self._panel._description.response}"),
            ("Cointegration rank", str(self.rank)),
        ]
        title = "Spatial error correction form"
        return Summary.of(title, facts, self.tidy(), [str(self._test)])

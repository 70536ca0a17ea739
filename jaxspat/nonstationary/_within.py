"""Within OLS of several responses on the same regressors, in NumPy."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspat.nonstationary._least_squares import demean

Covariance = Literal["classical", "period"]


class WithinFit(NamedTuple):
    slopes: Float[np.ndarray, "equations k"]
    residuals: Float[np.ndarray, "equations T n"]
    influence: Float[np.ndarray, "k T n"]
    """(X'X)^-1 X', for the regressors without their unit means."""

    @classmethod
    def of(cls, responses: np.ndarray, columns: np.ndarray) -> "WithinFit":
        responses, columns = demean(responses), demean(columns)
        basis, triangle = np.linalg.qr(columns.reshape(len(columns), -1).T)
        influence = np.linalg.solve(triangle, basis.T).reshape(columns.shape)
        slopes = np.tensordot(responses, influence, ((1, 2), (1, 2)))
        return cls(slopes, responses - np.tensordot(slopes, columns, 1), influence)

    def covariance(self, kind: Covariance) -> np.ndarray:
        """That of the flattened slopes; "period" clusters the scores by period."""
        count, periods, n = self.influence.shape
        freedom = (periods - 1) * n - count
        if kind == "classical":
            variances, inverse = (
                np.tensordot(a, a, ((1, 2), (1, 2)))
                for a in (self.residuals, self.influence)
            )
            return np.kron(variances / freedom, inverse)
        scores = np.einsum("etn,ktn->ekt", self.residuals, self.influence)
        scores = scores.reshape(-1, periods)
        return scores @ scores.T * (periods * n / freedom) * periods / (periods - 1)

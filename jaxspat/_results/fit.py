"""`fit`: check, estimate and label."""

import warnings
from typing import Any

from jaxspat._messages import FitWarning
from jaxspat._models import checks
from jaxspat._models.builtin import BuiltinModel
from jaxspat._models.model import Model
from jaxspat._models.run import check_call, estimate_on_host
from jaxspat._panel.arrays import check_finite
from jaxspat._panel.panel import WEIGHTS_OF_ROLE, Panel
from jaxspat._results.naming import check_distinct
from jaxspat._results.result import Result
from jaxspat._runtime import is_traced


def fit(
    model: Model, panel: Panel, *, cov: str = "hessian", optimizer: Any = None
) -> Result:
    """Fit `model` to `panel`, in float64 whatever JAX's mode.

    Args:
        model: Any `Model`.
        panel: Its data and weights.
        cov: "hessian" (the observed information), "information" (the expected one),
            "sandwich" (for errors that are not normal), "cluster" (by unit) or
            "driscoll_kraay".
        optimizer: An optax optimiser to search with, in place of Newton's method.

    Raises:
        ValueError: Before any compiling, if the model cannot be fitted to this panel.

    Warns:
        FitWarning: If the fit did not converge, ended on a bound, or is explosive.
    """
    check_fit(model, panel, cov)
    result = Result(model, panel, estimate_on_host(model, panel, cov, optimizer), cov)
    for problem in result._problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return result


def check_fit(model: Model, panel: Panel, cov: str = "hessian") -> None:
    """Raise, without compiling, if `model` cannot be fitted to `panel`."""
    check_call(model, panel, cov)
    roles = WEIGHTS_OF_ROLE.values()
    matrices = [w._matrix for name in roles for w in panel._each_weights(name)]
    if is_traced([panel.y, panel.x, matrices]):
        raise ValueError(
            "fit and the diagnostics cannot run under jit, vmap or grad. Use "
            "jaxspat.estimate."
        )
    check_finite(panel)
    if isinstance(model, BuiltinModel):
        intercept = ("Intercept",) * (model._has_intercept() and panel._intercept)
        check_distinct([*intercept, *panel.names, *model._roles()])
    if cov == "driscoll_kraay":
        checks.check_periods(panel, 4, "cov='driscoll_kraay'")
        checks.check_no_gap(panel, "cov='driscoll_kraay'")
    model._check(panel, cov)

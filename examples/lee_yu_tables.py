"""Tables 1 to 7 of Lee and Yu (2010), computed / printed.

Exits with an error if a row that is known to reproduce does not.
"""

import math

import jax
import numpy as np
from _comparison import Report, mean_cell, read_printed, sd_cell

import jaxspat as jsp

PRINTED = read_printed("lee_yu.csv")

STATIC_TRUTH = {"beta": [1.0], "spatial_lag": 0.2, "spatial_error": 0.5, "sigma2": 1.0}
STATIC_TERMS = ["x1", "spatial_lag", "spatial_error", "sigma2"]
STATIC_SIZES = {"a": (10, 49), "b": (50, 16), "c": (50, 49)}
STATIC_ESTIMATORS = {
    f"{effects} {approach}": jsp.FixedEffects(
        error=True, effects=effects, approach=approach
    )
    for effects in ("individual", "twoways")
    for approach in ("direct", "transformed")
}
# For each kind of row: the process's period effects, and the estimator.
STATIC_ROWS = {
    "1{}": (False, "individual direct"),
    "1{}t": (False, "individual transformed"),
    "2{}": (True, "twoways direct"),
    "3{}": (True, "twoways transformed"),
    "4{}": (True, "individual direct"),
    "4{}t": (True, "individual transformed"),
}
STATIC_CHECKED = ("1a", "1at", "2a", "3a")

DYNAMIC_TERMS = ["time_lag", "space_time_lag", "x1", "spatial_lag", "sigma2"]
PERIODS, BURN_IN = 20, 20
# The first of two tables, time_lag, spatial_lag, and the tolerance of the bias.
DYNAMIC_DESIGNS = [(2, 0.2, 0.2, 0.012), (4, 0.4, 0.4, 0.015), (6, 0.4, 0.3, 0.012)]
DYNAMIC_CHECKED = {2: "129", 3: "129", 4: "129", 5: "29"}


def after(skipped, panel):
    return jsp.Panel(panel.y[skipped:], panel.x[skipped:], panel.weights)


def static(approach):
    """A static estimator, on the periods that the dynamic ones explain."""
    model = jsp.FixedEffects(effects="twoways", approach=approach)
    return model, lambda panel: after(1, panel)


DYNAMIC_ESTIMATORS = {
    "1": jsp.Dynamic(effects="twoways", approach="direct"),
    "2": jsp.Dynamic(effects="twoways"),
    "3": jsp.Dynamic(effects="twoways", lag=False),
    "4": jsp.Dynamic(effects="twoways", space_time_lag=False),
    "5": jsp.Dynamic(effects="twoways", time_lag=False),
    "6": jsp.Dynamic(effects="twoways", lag=False, space_time_lag=False),
    "7 before": static("direct"),
    "7 after": static("transformed"),
    "8": jsp.Dynamic(effects="individual"),
    "9": jsp.Dynamic(approach="difference"),
}


def static_draw(periods, n, has_period_effects):
    side = math.isqrt(n)
    weights = jsp.Weights.lattice(side, side, "rook").row_standardize()
    process = jsp.FixedEffects(error=True, effects="twoways")

    def draw(key):
        x_key, y_key = jax.random.split(key)
        normals = jax.random.normal(x_key, (periods, n + 1))
        panel = jsp.Panel(np.zeros((periods, n)), normals[:, 1:, None], weights)
        # A factor, and not a branch, lets both processes share a compiled program.
        effects = float(has_period_effects) * normals[:, 0]
        return process.simulate(y_key, STATIC_TRUTH, panel, time_effects=effects)

    return draw


def dynamic_draw(truth):
    block = jsp.Weights.lattice(3, 3, "queen").to_dense()
    weights = jsp.Weights(np.kron(np.eye(6), block)).row_standardize()
    process = jsp.Dynamic(effects="twoways")

    def draw(key):
        x_key, y_key = jax.random.split(key)
        x = jax.random.normal(x_key, (1 + BURN_IN + PERIODS, weights.n, 1))
        # Only the first period of y is read, and that of x is not: it is the start.
        panel = jsp.Panel(x[..., 0], x, weights)
        return after(BURN_IN, process.simulate(y_key, truth, panel, burn_in=0))

    return draw


def compare(report, table, row, errors, terms, tolerance, checked=()):
    """Print the bias and SD of `errors`; `checked` names those that must reproduce."""
    bias, sd = PRINTED[str(table), row, "bias"], PRINTED[str(table), row, "sd"]
    rows = {
        "bias": {term: mean_cell(errors[term], bias[term], tolerance) for term in bias},
        "sd": {term: sd_cell(errors[term], sd[term]) for term in sd},
    }
    for statistic, cells in rows.items():
        report.row(
            f"({row})",
            statistic,
            [cells.get(term) for term in terms],
            checked=statistic in checked,
            failures=int(errors.isna().any(axis=1).sum()),
        )


def estimation_errors(estimates, truth):
    values = {"x1": truth["beta"][0]} | truth
    return estimates - [values[term] for term in estimates]


def static_table(report):
    studies = {
        (size, effects): report.study(STATIC_ESTIMATORS, static_draw(*shape, effects))
        for size, shape in STATIC_SIZES.items()
        for effects in (False, True)
    }
    report.table("Table 1: static", STATIC_TERMS)
    for pattern, (effects, estimator) in STATIC_ROWS.items():
        for size in STATIC_SIZES:
            row, estimates = pattern.format(size), studies[size, effects].estimates
            errors = estimation_errors(estimates[estimator], STATIC_TRUTH)
            checked = ("bias", "sd") if row in STATIC_CHECKED else ()
            compare(report, 1, row, errors, STATIC_TERMS, 0.012, checked)


def dynamic_tables(report, first, time_lag, spatial_lag, tolerance):
    lags = {"time_lag": time_lag, "space_time_lag": 0.2, "spatial_lag": spatial_lag}
    truth = {"beta": [1.0], "sigma2": 1.0} | lags
    study = report.study(DYNAMIC_ESTIMATORS, dynamic_draw(truth))
    stages = {"before": study.uncorrected, "after": study.estimates}
    for table, (stage, estimates) in enumerate(stages.items(), first):
        design = ", ".join(map(str, lags.values()))
        report.table(f"Table {table}: lags {design}, {stage} correction", DYNAMIC_TERMS)
        for row in "123456789":
            estimator = f"7 {stage}" if row == "7" else row
            errors = estimation_errors(estimates[estimator], truth)
            checked = ("bias",) if row in DYNAMIC_CHECKED.get(table, "") else ()
            compare(report, table, row, errors, DYNAMIC_TERMS, tolerance, checked)


def main():
    report = Report(__doc__)
    static_table(report)
    for design in DYNAMIC_DESIGNS:
        dynamic_tables(report, *design)
    report.finish()


if __name__ == "__main__":
    main()

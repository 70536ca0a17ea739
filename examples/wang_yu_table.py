"""Table 1 of Wang and Yu (2014), with its impacts, computed / printed.

The weights alternate between a left-right and a queen matrix. The model is estimated
with those, and with three matrices that do not change. Exits with an error if a row
that is known to reproduce does not.
"""

import math

import jax
import numpy as np
from _comparison import Cell, Report, mean_cell, read_printed, sd_cell

import jaxspat as jsp

PARAMETERS = read_printed("wang_yu_parameters.csv")
IMPACTS = read_printed("wang_yu_impacts.csv")
# Illegible in our copy of the paper: these come from a separate NumPy implementation.
PARAMETERS["1", "right", "bias"] |= {"spatial_lag": -0.001, "sigma2": -0.005}
PARAMETERS["1", "right", "sd"] |= {"spatial_lag": 0.033, "sigma2": 0.071}

MODEL = jsp.FixedEffects(effects="twoways")
TRUTH = {"beta": [1.0], "spatial_lag": 0.5, "sigma2": 1.0}
DESIGNS = {"1": (10, 49), "2": (10, 196), "3": (50, 49), "4": (50, 196)}
TERMS = ["x1", "spatial_lag", "sigma2"]
EFFECTS = ["direct", "indirect", "total"]
WRONG_WEIGHTS = ["average", "left-right", "queen"]
# For each row of impacts: the estimator, and the period, counted from zero.
IMPACT_ROWS = {"odd": ("right", 0), "even": ("right", 1)} | {
    name: (name, 0) for name in WRONG_WEIGHTS
}
TOLERANCE, RIGHT_TOLERANCE, ROUNDING = 0.015, 0.005, 0.00005


def run(report, periods, n):
    side = math.isqrt(n)
    low = jsp.Weights.lattice(side, side, "left_right").row_standardize()
    high = jsp.Weights.lattice(side, side, "queen").row_standardize()
    average = jsp.Weights((low.to_dense() + high.to_dense()) / 2)

    def draw(key):
        x_key, y_key = jax.random.split(key)
        x = jax.random.normal(x_key, (periods, n, 1))
        panel = jsp.Panel(np.zeros((periods, n)), x, [low, high] * (periods // 2))
        return MODEL.simulate(y_key, TRUTH, panel)

    estimators = {
        "right": MODEL,
        "average": (MODEL, average),
        "left-right": (MODEL, low),
        "queen": (MODEL, high),
    }
    impacts = [{"period": 0}, {"period": 1}]
    return report.study(estimators, draw, truth=TRUTH, impacts=impacts)


def print_parameters(report, design, study):
    for name in ["right", *WRONG_WEIGHTS]:
        summary = study.summary().loc[name]
        tolerance = RIGHT_TOLERANCE if name == "right" else TOLERANCE
        for statistic in ("bias", "sd", "coverage"):
            printed = PARAMETERS.get((design, name, statistic), {})
            cells = [
                sd_cell(study.estimates[name, term], printed.get(term))
                if statistic == "sd"
                else Cell(
                    *summary.loc[term, [statistic, f"{statistic}_mcse"]],
                    printed.get(term),
                    tolerance if statistic == "bias" else TOLERANCE,
                )
                for term in TERMS
            ]
            is_known = statistic == "bias" or (name, statistic) == ("right", "sd")
            report.row(
                f"({design}) {name}",
                statistic,
                cells,
                checked=design == "1" and is_known,
                failures=study.failures[name],
            )


def print_impacts(report, design, study):
    truth = study.summary()["truth"]
    for row, (name, period) in IMPACT_ROWS.items():
        label = f"({design}) {row}"
        columns = {
            effect: (name, f"{effect}(x1, period={period})") for effect in EFFECTS
        }
        if printed := IMPACTS.get((design, row, "truth")):
            cells = [Cell(truth[columns[e]], 0, printed[e], ROUNDING) for e in EFFECTS]
            report.row(label, "truth", cells, checked=row == "odd")
        draws = {effect: study.estimates[columns[effect]] for effect in EFFECTS}
        means, sds = IMPACTS[design, row, "mean"], IMPACTS[design, row, "sd"]
        cells = [mean_cell(draws[e], means[e], TOLERANCE) for e in EFFECTS]
        report.row(label, "mean", cells, checked=(design, row) == ("1", "odd"))
        report.row(label, "sd", [sd_cell(draws[e], sds.get(e)) for e in EFFECTS])


def main():
    report = Report(__doc__)
    studies = {design: run(report, *size) for design, size in DESIGNS.items()}
    report.table("Table 1: parameters", TERMS)
    for design, study in studies.items():
        print_parameters(report, design, study)
    report.table("Table 1: impacts", EFFECTS)
    for design, study in studies.items():
        print_impacts(report, design, study)
    report.finish()


if __name__ == "__main__":
    main()

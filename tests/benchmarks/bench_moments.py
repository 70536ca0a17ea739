"""Kapoor, Kelejian and Prucha's estimator, against spreg's."""

import contextlib
import io

import numpy as np

import jaxspat as jsp
from tests.benchmarks import cases
from tests.benchmarks.harness import faster, show, warm_times

SIDE, PERIODS = 100, 10
CASE = "KKP moments, n = 10,000, T = 10, warm"


def contenders(weighting):
    """Two functions that fit the same arrays, each with its weights already built."""
    import spreg

    w = cases.queen(SIDE)
    shocks, x = cases.draw(w, PERIODS)
    y = shocks + x.sum(axis=2)
    model = jsp.GeneralizedMoments(weighting=weighting)
    weights, pysal = jsp.Weights(w), cases.pysal_weights(w)

    def ours():
        return jsp.fit(model, jsp.Panel(y, x, weights)).params

    def peer():
        with contextlib.redirect_stdout(io.StringIO()):
            return spreg.GM_KKP(
                y.reshape(-1, 1), x.reshape(-1, 2), pysal, weighting == "full"
            )

    np.testing.assert_allclose(ours()[:4], peer().betas[:4, 0], atol=0.01)
    return ours, peer


def run():
    return [
        faster(
            f"{CASE}, {weighting} weighting",
            *warm_times(*contenders(weighting), repeats=7),
            "spreg GM_KKP",
            at_least=3,
        )
        for weighting in ("partial", "full")
    ]


if __name__ == "__main__":
    show(run())

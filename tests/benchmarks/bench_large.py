"""Fixed-effects lag fits on large maps, each in a process of its own."""

import functools
import importlib

from tests.benchmarks import cases
from tests.benchmarks.harness import (
    Row,
    faster,
    in_new_process,
    memory,
    seconds,
    warm_times,
    within,
)


def run():
    (first, warm), peak = in_new_process(ours, 50, 10, 9)
    (_, longer), longer_peak = in_new_process(ours, 50, 100, 9)
    peer, _ = in_new_process(spreg, 50, 10)
    (large, _), large_peak = in_new_process(ours, 317, 10, 0, True)
    (unit,) = warm_times(
        functools.partial(cases.factorise, cases.queen(317)), repeats=3
    )
    growth = longer_peak / peak
    return [
        faster(
            "n = 2,500, T = 10, warm, new Weights", warm, peer, "spreg", at_least=20
        ),
        faster("The same, first call", first, peer, "spreg", at_least=2),
        within("The same, warm, at T = 100", longer, warm, "T = 10", at_most=10),
        Row(
            "Its memory",
            f"{longer_peak:.2f} GB",
            f"{peak:.2f} GB (T = 10)",
            f"{growth:.2f}x the memory",
            "at most 10x",
            growth <= 10,
        ),
        within(
            "n = 100,489, T = 10, first call, with impacts",
            large,
            unit,
            "one sparse LU",
            at_most=30,
        ),
        memory("Its memory", large_peak, under=2),
    ]


def ours(side, periods, repeats, impacts=False):
    """The seconds that the first fit takes, and later ones, from arrays to errors."""
    import jaxspat as jsp

    w = cases.queen(side)
    y, x = cases.draw(w, periods)

    def fit():
        result = jsp.fit(jsp.FixedEffects(), jsp.Panel(y, x, jsp.Weights(w)))
        assert abs(result.params["spatial_lag"] - cases.SPATIAL_LAG) < 0.05
        return result.impacts() if impacts else result.std_errors

    return seconds(fit), warm_times(fit, repeats=repeats)[0] if repeats else None


def spreg(side, periods):
    importlib.import_module("spreg")
    w = cases.queen(side)
    y, x = cases.draw(w, periods)
    weights = cases.pysal_weights(w)
    return seconds(lambda: cases.fit_spreg(y, x, weights))

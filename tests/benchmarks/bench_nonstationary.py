"""Critical values of SpIPS, against the time NumPy takes to draw the same normals."""

import numpy as np

import jaxspat as jsp
from tests.benchmarks.harness import in_new_process, memory, show, warm_times, within

DRAWS, PERIODS, SIDE = 10_000, 25, 10
CASE = "SpIPS critical values, 10,000 draws, n = 100, T = 25"


def measure():
    weights = jsp.Weights.lattice(SIDE, SIDE).row_standardize()
    rng, block = np.random.default_rng(0), np.empty((100, PERIODS, SIDE**2))

    def critical_values():
        jsp.nonstationary.critical_values(
            weights, PERIODS, method="spips", spatial_lag=0.1, replications=DRAWS
        )

    def normals():
        # Reusing a block spares NumPy the cost of fresh memory.
        for _ in range(DRAWS // len(block)):
            rng.standard_normal(out=block)

    return warm_times(critical_values, normals, repeats=5)


def run():
    (ours, numpy), gigabytes = in_new_process(measure)
    return [
        within(f"{CASE}, warm", ours, numpy, "NumPy's normals alone", at_most=3),
        memory(f"{CASE}, peak memory", gigabytes, under=2),
    ]


if __name__ == "__main__":
    show(run())

"""A fit of a million units. It takes minutes, so runs only when named."""

from tests.benchmarks.bench_large import ours
from tests.benchmarks.harness import duration, in_new_process, memory


def run():
    (taken, _), peak = in_new_process(ours, 1000, 5, 0, True)
    case = f"n = 1,000,000, T = 5, with impacts, in {duration(taken)}"
    return [memory(case, peak, under=10)]

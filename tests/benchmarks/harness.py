"""Timing, child processes and the table that the benchmarks share."""

import dataclasses
import itertools
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]


@dataclasses.dataclass(frozen=True)
class Row:
    case: str
    ours: str
    peer: str
    outcome: str
    target: str
    met: bool


def duration(seconds):
    if seconds < 1:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s"


def faster(case, ours, peer, peer_name, *, at_least):
    """A row for a target of being so many times as fast as a peer."""
    return Row(
        case,
        duration(ours),
        f"{duration(peer)} ({peer_name})",
        f"{peer / ours:,.1f}x as fast",
        f"at least {at_least}x",
        peer / ours >= at_least,
    )


def within(case, ours, peer, peer_name, *, at_most):
    """A row for a target of taking no more than a multiple of a peer's time."""
    return Row(
        case,
        duration(ours),
        f"{duration(peer)} ({peer_name})",
        f"{ours / peer:.2f}x the time",
        f"at most {at_most}x",
        ours / peer <= at_most,
    )


def memory(case, gigabytes, *, under):
    met = gigabytes < under
    return Row(case, f"{gigabytes:.2f} GB", "", "", f"under {under} GB", met)


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def warm_times(*functions, repeats, streak=1):
    """The median time of each function, after one round to warm up.

    In each round, the functions take turns to be called `streak` times.
    """
    rounds = [
        [[seconds(function) for _ in range(streak)] for function in functions]
        for _ in range(repeats + 1)
    ]
    return [
        statistics.median(itertools.chain(*streaks))
        for streaks in zip(*rounds[1:], strict=True)
    ]


def in_new_process(function, *args):
    """Call a module-level function in a new interpreter.

    Returns what it returned, which must be JSON, and the peak memory in GB.
    """
    module = sys.modules[function.__module__].__spec__.name
    program = (
        f"import json; from {module} import {function.__name__} as function; "
        "from tests.benchmarks.harness import peak_memory; "
        f"print(json.dumps([function(*{args!r}), peak_memory()]))"
    )
    finished = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, check=True, stdout=subprocess.PIPE
    )
    return json.loads(finished.stdout.splitlines()[-1])


def peak_memory():
    """This process's largest resident size so far, in GB."""
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, ru_maxrss would start from the parent's size.
        line = next(x for x in status.read_text().splitlines() if x.startswith("VmHWM"))
        return int(line.split()[1]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def show(rows):
    """Print rows as a Markdown table."""
    print("| Case | jaxspat | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    for row in rows:
        *cells, met = dataclasses.astuple(row)
        print("|", " | ".join([*cells, "yes" if met else "**no**"]), "|", flush=True)

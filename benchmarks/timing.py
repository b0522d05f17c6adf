"""What all benchmarks share: CPU time on one BLAS thread, peak memory, and a printed table."""

import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence

from mhe_traffic.core.threads import one_blas_thread


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least CPU time of `repeats` runs: other programs can only add to it."""
    times = []
    with one_blas_thread():
        for _ in range(repeats):
            started = time.process_time()
            work()
            times.append(time.process_time() - started)
    return min(times)


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most memory that Python and NumPy hold at once for `work`. Tracing slows it, so time it apart."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, ready for the manual. Each row is printed as soon as it is measured."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

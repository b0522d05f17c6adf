"""Long work shows its progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float], None]  # is called with the share that is done

_FIRST_LINE_S = 10.0
_BETWEEN_LINES_S = 30.0


def progress_lines(label: str) -> Progress:
    """Return a function that prints the share now and then, and not at all for short work."""
    started_s = time.monotonic()
    due_s = _FIRST_LINE_S

    def report(share: float) -> None:
        nonlocal due_s
        spent_s = time.monotonic() - started_s
        if spent_s >= due_s:
            due_s = spent_s + _BETWEEN_LINES_S
            print(f"{label}: {100 * share:.0f} % after {spent_s:.0f} s", file=sys.stderr, flush=True)

    return report


@contextmanager
def progress_bar(label: str, own: Progress | None = None) -> Iterator[Progress]:
    """Yield the user's `own` function, or one that moves a bar on a terminal and prints lines in a log."""
    if own or not sys.stderr.isatty():
        yield own or progress_lines(label)
        return
    import rich.console
    import rich.progress

    with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda share: bar.update(task, completed=share)

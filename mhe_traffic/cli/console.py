"""This module prints notes and progress on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mhe_traffic.core.errors import Caution


def say(*lines: str) -> None:
    """Print each line on standard error, and mark the cautions."""
    for line in lines:
        prefix = "Caution: " if isinstance(line, Caution) else ""
        print(prefix + line, file=sys.stderr)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the share that is done. Show nothing unless on a terminal."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda share: bar.update(task, completed=share)

"""Long work shows its progress on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float], None]  # is called with the share that is done


@contextmanager
def progress_bar(label: str, own: Progress | None = None) -> Iterator[Progress]:
    """Yield the user's `own` function, or else one that moves a bar. That shows only on a terminal."""
    if own or not sys.stderr.isatty():
        yield own or (lambda share: None)
        return
    import rich.console
    import rich.progress

    with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda share: bar.update(task, completed=share)

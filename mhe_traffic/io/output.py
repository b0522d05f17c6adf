"""Checks that outputs can be written, and would replace no input."""

from collections.abc import Iterable
from pathlib import Path

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy something."""
    taken = [Path(path) for path in inputs]
    for path in (Path(output) for output in outputs if output is not None):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written, because there is no folder {path.parent}")
        if any(_same_file(path, other) for other in taken):
            raise InputError(f"{path} is already an input or another output; choose another name")
        taken.append(path)


def _same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))

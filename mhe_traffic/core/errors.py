"""The package raises these errors on purpose, and gives these warnings."""

import inspect
import shlex
from itertools import takewhile
from pathlib import Path
from traceback import walk_stack


class MheTrafficError(Exception):
    """This is the base of every error whose message is meant for the user."""


class InputError(MheTrafficError, ValueError):
    """A file, argument or setting cannot be used. The message says where, and what to do."""


class SolveError(MheTrafficError, RuntimeError):
    """A step has no trustworthy estimate. `step` counts the estimator's steps from 1."""

    def __init__(self, message: str, step: int | None = None) -> None:
        super().__init__(message if step is None else f"step {step}: {message}")
        self.reason = message
        self.step = step


class ConvergenceWarning(RuntimeWarning):
    """An estimate is not the optimum that was sought. Its `status` says so too."""


class InnovationWarning(RuntimeWarning):
    """The readings have for some time differed from the predictions by far more than the noise allows."""


class Caution(str):
    """A caution is a note that undermines a result. It is shown before the other notes."""


def install_hint(extra: str) -> str:
    """Return the command that installs an optional part.

    It goes by the checkout, as the project is on no index.
    """
    checkout = Path(__file__).resolve().parents[2]
    if (checkout / "pyproject.toml").is_file():
        return f"pip install {shlex.quote(f'{checkout}[{extra}]')}"
    return f"pip install '.[{extra}]' in your checkout of mhe-traffic"


def check_interrupt(error: BaseException) -> None:
    """Raise Ctrl-C as itself. One that came while a kernel handed back its arrays comes wrapped."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    if isinstance(error, SystemError) and cause is not None:
        raise cause from None


def last_line(error: BaseException) -> str:
    """Return the end of an error's message, where CasADi gives the cause."""
    return str(error).strip().rpartition("\n")[2].strip()[-200:] or type(error).__name__


def outside_level() -> int:
    """Return the `stacklevel` with which the caller's warning points at the user's own line."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(inspect.currentframe()))
    return len(list(takewhile(lambda name: name.startswith("mhe_traffic."), modules)))

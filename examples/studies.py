"""Runs the published studies: `python examples/studies.py [NAME ...]`, where a name may be a beginning.

A study is a script with two functions. `findings(seeds)` yields what it makes of the paper's claims, and
`draw(figure, seeds)` draws on a Matplotlib figure. Pictures go to the folder `studies`.
"""

import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

SEEDS = (1, 2, 3)
PAPERS = ("vishnoi", "thai_bayen", "wang")


@dataclass(frozen=True)
class Finding:
    """A paper's `claim`, `ours` as words and figures, and whether the claim is `met` in each case tried."""

    claim: str
    ours: str
    met: ArrayLike

    @property
    def verdict(self) -> str:
        return "holds" if np.all(self.met) else "partly" if np.any(self.met) else "does not hold"


def listed(values: Iterable[float], digits: int = 1) -> str:
    """Such as "1.0, 2.5 and 4.0"."""
    *first, last = (f"{value:.{digits}f}" for value in values)
    return f"{', '.join(first)} and {last}" if first else last


def names() -> list[str]:
    scripts = (path.stem for paper in PAPERS for path in sorted(Path(__file__).parent.glob(f"{paper}_*.py")))
    return [name for name in scripts if not name.endswith("_setup")]


def show(study: ModuleType, seeds: Sequence[int] = SEEDS) -> None:
    """Print a study's findings and save its picture."""
    title, name = str(study.__doc__).splitlines()[0], Path(str(study.__file__)).stem
    print(title, end="\n\n", flush=True)
    for finding in study.findings(seeds):
        for label, words in (("Paper", finding.claim), ("Here", finding.ours), ("Verdict", finding.verdict)):
            print(textwrap.fill(words, 110, initial_indent=f"  {label:<9}", subsequent_indent=" " * 11))
        print(flush=True)
    figure, picture = Figure(figsize=(11, 4.5), layout="constrained"), Path("studies", f"{name}.png")
    study.draw(figure, seeds)
    figure.suptitle(title.rstrip("."))
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"  Drew {picture}", end="\n\n", flush=True)


def main() -> None:
    """For a study's last line: shows the script that is being run."""
    show(sys.modules["__main__"])


if __name__ == "__main__":
    chosen = [name for name in names() if name.startswith(tuple(sys.argv[1:]) or "")]
    if not chosen:
        sys.exit(f"there is no such study; choose from {', '.join(names())}")
    for chosen_name in chosen:
        show(import_module(chosen_name))

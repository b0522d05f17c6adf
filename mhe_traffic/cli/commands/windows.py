"""This module defines `mhe-traffic windows`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mhe_traffic.cli.console import say

_MODEL = "A model's script or a road file. [default: the seven classic problems and the ARZ road]"


def windows(
    folder: Annotated[Path, Argument(metavar="DIR", help="A new or empty folder.")],
    model: Annotated[list[Path] | None, Option(metavar="FILE", help=_MODEL)] = None,
    format: Annotated[str, Option(metavar="ENDING", help="npz, mps, qps or mat.")] = "npz",
    seed: Annotated[int, Option(metavar="N", help="Of the simulated readings.")] = 0,
) -> None:
    """Write a reproducible test set of MHE windows, from small to large and from easy to stiff."""
    from mhe_traffic.workflows.solver_benchmark.standard_set import write_test_set

    index = write_test_set(folder, model, format=format, seed=seed)
    sizes = index["variables"]
    say(f"Wrote {len(index)} windows of {sizes.min():,} to {sizes.max():,} variables to {folder}")
    say(f"Wrote {folder / 'index.csv'}")

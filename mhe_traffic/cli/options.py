"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

RoadFile = Annotated[Path, Argument(metavar="ROAD", help="The road file (TOML).")]
DataFiles = Annotated[list[Path], Argument(metavar="DATA...", help="Files of readings.")]
_METHODS = (
    "mhe, mhe-classic, ekf, ukf, enkf, hybrid-ekf, imm, rimm1, rimm2, rimm3, mmpf, imm-pf, imm-enkf, emmpf, "
    "interpolate or asm."
)
Method = Annotated[str, Option(metavar="NAME", help=_METHODS)]
Model = Annotated[str | None, Option(metavar="NAME", help="arz or ctm. [default: the method's]")]
Solver = Annotated[
    str, Option(metavar="NAME", help="The QP solver: banded, osqp, cvxpy[:NAME] or a plug-in.")
]
Horizon = Annotated[int | None, Option(metavar="STEPS", help="The length of MHE's window.")]
Smooth = Annotated[bool, Option("--smooth", help="Let each row rest on later readings too.")]
Every = Annotated[float | None, Option(metavar="SECONDS", help="Time between rows. [default: the readings']")]
Seed = Annotated[int, Option(metavar="N", help="For random draws.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Write a picture (.png, .svg or .pdf).")]

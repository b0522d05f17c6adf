"""What all pictures share, their units included. Files and arrays are always metric."""

from pathlib import Path
from typing import NamedTuple, TypeVar

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, whole_file
from mhe_traffic.traffic.units import MILE_M

# Both are even in lightness, so colour-blind readers can use them. A queue is dark in both.
SPEED_COLOURS, DENSITY_COLOURS = "viridis", "magma_r"
SPREAD_COLOURS = "Purples"


def new_figure(title: str, width_in: float, height_in: float) -> Figure:
    """A figure that needs no display. Its title may be any text: `$` starts no formula."""
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def check_picture_name(path: PathLike | None) -> None:
    if path is not None and Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")


def saved(figure: Figure, path: PathLike | None) -> Figure:
    check_picture_name(path)
    if path is not None:
        with whole_file(path) as scratch:
            figure.savefig(scratch, dpi=110)
    return figure


_KM_PER_MILE = MILE_M / 1000
Amount = TypeVar("Amount", float, Array)


class Unit(NamedTuple):
    name: str
    per_metric: float

    def of(self, metric: Amount) -> Amount:
        return metric * self.per_metric


class Units(NamedTuple):
    """`length` converts from metres, `speed` from km/h, `density` from veh/km and `travel` from veh·km."""

    length: Unit
    speed: Unit
    density: Unit
    travel: Unit


_MILES = 1 / _KM_PER_MILE
UNITS = {
    "metric": Units(Unit("km", 1e-3), Unit("km/h", 1.0), Unit("veh/km", 1.0), Unit("veh·km", 1.0)),
    "us": Units(
        Unit("mi", _MILES / 1000), Unit("mph", _MILES), Unit("veh/mi", _KM_PER_MILE), Unit("veh·mi", _MILES)
    ),
}


def units_named(name: str) -> Units:
    if name.lower() not in UNITS:
        raise InputError(f"there are no units {name!r}; choose from {', '.join(UNITS)}")
    return UNITS[name.lower()]

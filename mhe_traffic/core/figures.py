"""All pictures are made and saved in the same way."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, whole_file


def new_figure(title: str, width_in: float, height_in: float) -> Figure:
    """Return a figure that needs no display. Its title may be any text: `$` starts no formula."""
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def check_picture_name(path: PathLike | None) -> None:
    """Raise an `InputError` if the path's suffix is no picture format."""
    if path is not None and Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")


def saved(figure: Figure, path: PathLike | None) -> Figure:
    """Save the figure if there is a `path`, and return it."""
    check_picture_name(path)
    if path is not None:
        with whole_file(path) as scratch:
            figure.savefig(scratch, dpi=110)
    return figure

"""The report's pictures. Matplotlib draws them, and the page's script adds the values under the pointer."""

import base64
import io
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhe_traffic.core.arrays import Array
from mhe_traffic.report.axes import TimeAxis
from mhe_traffic.report.diagram import draw_diagrams
from mhe_traffic.report.space_time import draw_field
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.terms import Units

# Blue and vermilion from Okabe and Ito (2008). `page.css` has the same two.
LINE_COLOURS = ("#0072b2", "#d55e00")
_WIDTH_IN, _DOTS_PER_INCH = 11.0, 150


class Chart(NamedTuple):
    """`box` is the plotting area's left, top, width and height, as shares of the picture."""

    label: str
    source: str
    box: tuple[float, float, float, float]


def field_chart(
    result: Fields, field: Array, colours: str, label: str, top: float | None, units: str
) -> Chart:
    figure, axes = _frame(4.0)
    image = draw_field(axes, result, field, colours, top, units)
    box = axes.get_position()
    figure.colorbar(image, cax=figure.add_axes((box.x1 + 0.012, box.y0, 0.014, box.height)), label=label)
    return _chart(figure, axes, label)


def line_chart(
    times: TimeAxis, time_s: Array, lines: Mapping[str, Array], label: str, top: float | None = None
) -> Chart:
    """Without `lines`, an empty frame from 0 to `top` for the script to draw in."""
    figure, axes = _frame(2.3)
    for (name, values), colour, style in zip(lines.items(), LINE_COLOURS, ("-", "--"), strict=False):
        axes.plot(time_s / 60, values, style, color=colour, label=name)
    if lines:
        top = 1.3 * np.nan_to_num(list(lines.values()), posinf=0).max() or 1.0
    if len(lines) > 1:
        axes.legend(loc="upper left", ncols=len(lines), fontsize="small", frameon=False, borderaxespad=0.1)
    times.apply(axes)
    axes.set(ylim=(0, top), ylabel=label)
    axes.grid(color="0.9")
    return _chart(figure, axes, label)


def diagram_chart(result: Fields, units: Units) -> Chart:
    figure, axes = _frame(4.0)
    draw_diagrams(axes, result.road, result.readings, units)
    return _chart(figure, axes, "flow against density")


def _frame(height_in: float) -> tuple[Figure, Axes]:
    """All charts have the same margins, so that their times line up down the page."""
    figure = Figure(figsize=(_WIDTH_IN, height_in))
    margins = {"left": 0.075, "right": 0.905, "bottom": 0.52 / height_in, "top": 1 - 0.12 / height_in}
    return figure, figure.subplots(gridspec_kw=margins)


def _chart(figure: Figure, axes: Axes, label: str) -> Chart:
    picture, box = io.BytesIO(), axes.get_position()
    figure.savefig(picture, format="webp", dpi=_DOTS_PER_INCH, pil_kwargs={"quality": 92, "method": 2})
    source = "data:image/webp;base64," + base64.b64encode(picture.getvalue()).decode()
    return Chart(label, source, (box.x0, 1 - box.y1, box.width, box.height))

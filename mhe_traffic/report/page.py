"""This module writes the report: one HTML page that needs only a browser. See `docs/report.md`."""

import base64
import hashlib
import io
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from mhe_traffic.core.errors import Caution
from mhe_traffic.core.files import PathLike, check_ending, whole_file
from mhe_traffic.report import headlines
from mhe_traffic.report.axes import TimeAxis
from mhe_traffic.report.charts import Charts
from mhe_traffic.report.diagram import draw_diagrams
from mhe_traffic.report.tables import ZOOM, Tables, minutes
from mhe_traffic.results.bottlenecks import find_bottlenecks
from mhe_traffic.results.days import change, days, reliability
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import COVERAGE_M
from mhe_traffic.results.performance import delay, queue_length, travel_time
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import Display
from mhe_traffic.traffic.tuning import QUEUED_SHARE, RECOVERED_SHARE


def check_report_name(path: PathLike) -> None:
    """Refuse a name whose ending promises another format than HTML."""
    check_ending(path, (".html", ".htm"), "a report")


def write_report(
    result: Fields,
    path: PathLike,
    units: str = "metric",
    below_km_h: float | None = None,
    before_and_after: tuple[Fields, Fields] | None = None,
) -> None:
    """Write the report. Delay is counted below `below_km_h`, by default the free speed."""
    check_report_name(path)
    script = _resource("chart.js") + "\n" + _resource("page.js")
    # The page's security policy lets the browser run this script and no other.
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    engine = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    engine.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    parts = _parts(result, result.display(units), below_km_h, before_and_after)
    template = engine.from_string(_resource("page.html"))
    style = _resource("page.css")
    page = template.render(parts, style=style, script=script, script_hash=script_hash, ZOOM=ZOOM)
    with whole_file(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace", newline="\n")


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _parts(
    result: Fields, display: Display, below_km_h: float | None, before_and_after: tuple[Fields, Fields] | None
) -> dict[str, Any]:
    """Return the values that `page.html` shows."""
    main_line = MainLine.of(result)
    fit = DetectorFit.of(result)
    found = find_bottlenecks(result, below_km_h)
    trips = travel_time(result)
    queues = queue_length(result)
    delays = delay(result, below_km_h=below_km_h)
    tables = Tables(result, display)
    charts = Charts(result, display, len(fit.detectors))
    charts.add_fields(found.episodes)
    charts.add_measures(trips, queues, delays)
    charts.add_detectors(fit)
    several_days = None
    if np.ptp(result.edges_s) > DAY_S:
        several_days = {
            "charts": charts.add_days("typical", {"": result}),
            "reliability": tables.reliability({"": reliability(result)}),
            "days": tables.days(days(result, below_km_h=below_km_h)),
        }
    study = None
    if before_and_after:
        sides = dict(zip(("before", "after"), before_and_after, strict=True))
        study = {
            "periods": [_period(side, display) for side in sides.values()],
            "charts": charts.add_days("study", sides),
            "reliability": tables.reliability({name: reliability(side) for name, side in sides.items()}),
            "change": tables.change(change(*before_and_after, below_km_h)),
        }
    notes = [display.render(text) for text in result.notes]
    speed = display.units.speed
    from_m, to_m = main_line.edges_m[[0, -1]]
    free_km_h = 3.6 * (to_m - from_m) / main_line.free_trip_s
    delay_below = speed.text(below_km_h or free_km_h)
    return {
        "result": result,
        "period": _period(result, display),
        "stretch": f"{display.place(from_m)} to {display.place(to_m)}",
        "data_quality": headlines.data_quality(result, display, fit),
        "cautions": [text for text in notes if isinstance(text, Caution)],
        "notes": [text for text in notes if not isinstance(text, Caution)],
        "findings": [
            *headlines.findings(result, display, trips, queues, delays, delay_below),
            headlines.worst_bottleneck(result, display, found.table),
        ],
        "coverage_radius": display.units.length.text(COVERAGE_M, 1),
        "queued_below": speed.text(QUEUED_SHARE * free_km_h),
        "slow_below": speed.text(RECOVERED_SHARE * free_km_h),
        "delay_below": delay_below + ("" if below_km_h else ", the free speed"),
        "free_trip": minutes(main_line.free_trip_s),
        "gaps": tables.gaps(),
        "bottlenecks": tables.bottlenecks(found.table),
        "incidents": tables.incidents(),
        "several_days": several_days,
        "study": study,
        "self_check": tables.self_check(),
        "detectors": tables.detectors(fit),
        "diagram": tables.diagram(),
        "diagram_picture": _diagram_picture(result, display),
        "settings": tables.settings(),
        "data": {"charts": charts.charts, "axes": charts.axes, "places": charts.places},
    }


def _period(result: Fields, display: Display) -> str:
    span_s = result.edges_s[[0, -1]]
    if display.clock is None:
        return " to ".join(display.times(span_s)) + ", with no clock"
    hours = " to ".join(text.rpartition(" ")[2] for text in display.times(span_s))
    return TimeAxis(display, *span_s).dates() + ("" if hours == "00:00 to 00:00" else f", {hours}")


def _diagram_picture(result: Fields, display: Display) -> str:
    """Return the fundamental diagram as a data URL, small enough for its labels to be read on a phone."""
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    draw_diagrams(figure.subplots(), result.road, result.readings, display.units)
    picture = io.BytesIO()
    figure.savefig(picture, format="webp", dpi=200, pil_kwargs={"quality": 80, "method": 2})
    return "data:image/webp;base64," + base64.b64encode(picture.getvalue()).decode()

"""The report: one HTML page that needs nothing but a browser. `docs/engineers.md` describes it."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined

from mhe_traffic.core.files import PathLike, whole_file
from mhe_traffic.report.axes import PlaceAxis, TimeAxis
from mhe_traffic.report.charts import Chart, diagram_chart, field_chart, line_chart
from mhe_traffic.report.figures import DENSITY_COLOURS, SPEED_COLOURS, SPREAD_COLOURS
from mhe_traffic.report.hover import Hover
from mhe_traffic.report.space_time import density_top
from mhe_traffic.report.tables import Tables
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.performance import delay, queue_length, travel_time
from mhe_traffic.traffic.road.road import MAIN
from mhe_traffic.traffic.terms import units_named


def write_report(result: Fields, path: PathLike, units: str = "metric") -> None:
    """Write the report. `units` is "metric" or "us"."""
    markup, style, script = (
        files(__package__).joinpath(f"page.{kind}").read_text(encoding="utf-8")
        for kind in ("html", "css", "js")
    )
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(markup)
    # The page's security policy lets the browser run this script and no other.
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = template.render(_Page(result, units).parts(), style=style, script=script, script_hash=script_hash)
    with whole_file(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace", newline="\n")


class _Page:
    """Each group of charts also hands its numbers to `Hover`, under the names that the template uses."""

    def __init__(self, result: Fields, units: str) -> None:
        self._result, self._units_name, self._units = result, units, units_named(units)
        self._times, self._fit = TimeAxis(result), DetectorFit.of(result)
        self._hover = Hover(self._times, PlaceAxis(result, self._units), len(self._fit.detectors))
        self._trips, self._queues, self._delays = travel_time(result), queue_length(result), delay(result)

    def parts(self) -> dict[str, Any]:
        result, units = self._result, self._units
        tables = Tables(result, units)
        charts = {**self._field_charts(), **self._measure_charts(), **self._detector_charts()}
        return {
            "result": result,
            "period": self._times.period(),
            "length": f"{units.length.of(result.road.length_m):.1f} {units.length.name}",
            "charts": {**charts, "diagram": diagram_chart(result, units)},
            "headlines": tables.headlines(self._trips, self._queues, self._delays),
            "detectors": tables.detectors(self._fit),
            "incidents": tables.incidents(),
            "diagram": tables.diagram(),
            "settings": tables.settings(),
            "hover": {**self._hover.data(), "tops": self._detector_tops()},
        }

    def _field_charts(self) -> dict[str, Chart]:
        result, units, hover, charts = self._result, self._units, self._hover, {}
        tops = {"density": units.density.of(density_top(result))}
        fields = [
            ("speed", "speed", result.speed_km_h, units.speed, SPEED_COLOURS),
            ("density", "density", result.density_veh_km, units.density, DENSITY_COLOURS),
            ("speed_std", "speed's std", result.speed_std_km_h, units.speed, SPREAD_COLOURS),
            ("density_std", "density's std", result.density_std_veh_km, units.density, SPREAD_COLOURS),
        ]
        for name, label, metric, unit, colours in fields:
            if metric is not None:
                field = unit.of(metric)
                title = f"{label} ({unit.name})"
                charts[name] = field_chart(result, field, colours, title, tops.get(name), self._units_name)
                hover.add(name, label, unit.name, field[:, result.grid.site_link == MAIN].T[hover.cells])
        return charts

    def _measure_charts(self) -> dict[str, Chart]:
        length, times, time_s, hover = self._units.length, self._times, self._result.time_s, self._hover
        minutes = self._trips["travel_time_s"].to_numpy() / 60
        queued, longest = length.of(self._queues[["queued_m", "longest_m"]].to_numpy().T)
        lost = self._delays["delay_veh_h"].to_numpy().cumsum()
        hover.add("trip", "travel time", "min", minutes)
        hover.add("queued", "all queues", length.name, queued)
        hover.add("longest", "longest queue", length.name, longest)
        hover.add("delay", "delay so far", "veh·h", lost)
        queues = {"all queues": queued, "longest queue": longest}
        return {
            "trip": line_chart(times, times.edges_s[:-1], {"travel time": minutes}, "travel time (min)"),
            "queue": line_chart(times, time_s, queues, f"queue ({length.name})"),
            "delay": line_chart(times, time_s, {"delay": lost}, "delay so far (veh·h)"),
        }

    def _detector_charts(self) -> dict[str, Chart]:
        fit, tops, charts = self._fit, self._detector_tops(), {}
        for quantity, (name, top) in enumerate(tops.items()):
            unit = getattr(self._units, name)
            self._hover.add(f"read_{name}", "read", unit.name, unit.of(fit.read[quantity]))
            self._hover.add(f"estimated_{name}", "estimated", unit.name, unit.of(fit.estimated[quantity]))
            label = f"{name} ({unit.name})"
            charts[f"detector_{name}"] = line_chart(self._times, self._result.time_s, {}, label, top)
        return charts

    def _detector_tops(self) -> dict[str, float]:
        """One scale for all detectors. It follows the estimate, so that a wild reading cannot flatten it."""
        density, speed = 1.2 * np.max(self._fit.estimated, axis=(1, 2), initial=1.0)
        return {"density": self._units.density.of(density), "speed": self._units.speed.of(speed)}

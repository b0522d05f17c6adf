"""Check a road's detectors, without the wait for an estimate."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from mhe_traffic.core.files import PathLike
from mhe_traffic.history.reading import History
from mhe_traffic.io.readings_file import read_readings
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Source
from mhe_traffic.results.places import with_clock_times
from mhe_traffic.traffic.display import Display, units_named
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.preparation import prepare


def health(
    road: PathLike | Mapping[str, Any] | Road,
    data: Source | Sequence[Source] | Readings,
    *,
    history: History | None = None,
    units: str = "metric",
    note: Callable[[str], None] = lambda text: None,
) -> pd.DataFrame:
    """List a road's detectors for a maintenance crew, with the worst first.

    Args:
        road: a road file, a dictionary like one, or a `Road`.
        data: one or more files, folders or tables of readings.
        history: readings of earlier days. They add evidence on speeds, and show which detectors are missing.
        units: "metric" or "us", for the evidence.
        note: is called with what was read and assumed.

    Returns:
        One line per `sensor`, with its `fault`, or "" if it is good. `spells` and `evidence` are text, and
        `share` is that of its readings which were spoilt or missing. `since_s` is the start of the first
        spell, and `until_s` the end of the last, or NaN if that has not ended.
    """
    units_named(units)
    stated = read_road(road)
    readings = read_readings(data, stated)
    prepared = prepare(stated, readings, history, in_hindsight=True)
    display = Display.of(stated, readings, units)
    for text in (*readings.notes, *prepared.history_notes):
        note(display.render(text))
    table = with_clock_times(prepared.health, display)
    if stated.postmiles:
        table["postmile"] = stated.postmiles.at(table["position_m"].where(table["link"] == MAIN).to_numpy())
    return table.assign(evidence=[str(display.render(text)) for text in table["evidence"]])

"""Reads a history, and gives a road what it tells."""

from collections.abc import Sequence

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.history.digest import beside_today, digest
from mhe_traffic.io.readings_file import read_readings
from mhe_traffic.io.records.sources import Source
from mhe_traffic.screening.health import screen
from mhe_traffic.traffic.display import caution
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road

History = Source | Sequence[Source] | Readings


def read_days(sources: History, road: Road) -> list[Readings]:
    """One record; or, as files without dates may each start at time zero, one for each of those."""
    if isinstance(sources, list | tuple) and len(sources) > 1:
        try:
            if (first := read_readings(sources[0], road)).clock is None:
                return [first, *(read_readings(source, road) for source in sources[1:])]
        except InputError:  # it may need the other files, such as a list of stations
            pass
    return [read_readings(sources, road)]


def with_history(road: Road, history: History | None, today: Readings) -> tuple[Road, list[str]]:
    """`road` with the earlier days that serve today's readings: those of `history`, or else its own."""
    earlier, notes = road.earlier_days, []
    if history is not None:
        records = read_days(history, road)
        earlier = digest([screen(record, Grid(road))[0] for record in records])
        notes = [
            caution("In the history: {}", told)
            for record in records
            for told in record.notes
            if isinstance(told, Caution)
        ]
    elif earlier is None:
        return road, []
    earlier, more = beside_today(earlier, today)
    return road.changed(earlier_days=earlier), [*notes, *more]

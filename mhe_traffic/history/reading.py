"""This module reads a history, and adds its earlier days to a road."""

from collections.abc import Sequence
from contextlib import suppress

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.history.day_selection import select_earlier_days, usable_earlier_days
from mhe_traffic.io.readings_file import read_readings
from mhe_traffic.io.sources import Source
from mhe_traffic.screening.monitor import screen
from mhe_traffic.traffic.display import caution
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road

History = Source | Sequence[Source] | Readings


def read_datasets(sources: History, road: Road) -> list[Readings]:
    """Read the sources as one data set; or one each if they have no dates, since each may start at zero."""
    if isinstance(sources, list | tuple) and len(sources) > 1:
        with suppress(InputError):  # a file may need the others, such as a list of stations
            first = read_readings(sources[0], road)
            if first.clock is None:
                return [first, *(read_readings(source, road) for source in sources[1:])]
    return [read_readings(sources, road)]


def with_history(road: Road, datasets: Sequence[Readings], today: Readings) -> tuple[Road, list[str]]:
    """Return `road` with the earlier days that are usable for today's readings, and notes on them.

    The days are those of `datasets`, or else the road's own.
    """
    earlier = road.earlier_days
    cautions: list[str] = []
    if datasets:
        earlier = select_earlier_days([screen(dataset, Grid(road)) for dataset in datasets])
        cautions = [
            caution("In the history: {}", dataset.without_folders(text))
            for dataset in datasets
            for text in dataset.notes
            if isinstance(text, Caution)
        ]
    elif earlier is None:
        return road, []
    earlier, notes = usable_earlier_days(earlier, road, today)
    return road.changed(earlier_days=earlier), [*cautions, *notes]

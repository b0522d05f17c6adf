"""Before any method runs, the readings are screened and the road is completed."""

from typing import NamedTuple

import pandas as pd

from mhe_traffic.fitting.quick_fit import quick_fit
from mhe_traffic.history.reading import History, read_datasets, with_history
from mhe_traffic.screening.health import health_table
from mhe_traffic.screening.monitor import HealthMonitor, fault_evidence, with_faults_shown_by
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import KnownFaults, Road


class Prepared(NamedTuple):
    """The `road` leaves nothing out, and has its known faults and its earlier days."""

    road: Road
    screened: Readings
    health: pd.DataFrame
    history_notes: list[str]
    earlier_faults: KnownFaults | None  # those that were known before the readings


def prepare(stated: Road, readings: Readings, history: History | None, *, in_hindsight: bool) -> Prepared:
    """Screen the readings, and fit the road to what is left.

    Args:
        in_hindsight: whether a fault that the whole of `readings` shows is left out from the start.
    """
    earlier = [] if history is None else read_datasets(history, stated)
    evidence = fault_evidence(stated, earlier)
    earlier_faults = with_faults_shown_by(stated, evidence).faults
    road = with_faults_shown_by(stated, evidence + fault_evidence(stated, [readings] if in_hindsight else []))
    monitor = HealthMonitor(Grid(road))
    screened = monitor.screen(readings)
    road, notes = with_history(quick_fit(road, screened), earlier, screened)
    return Prepared(road, screened, health_table(monitor, readings, road), notes, earlier_faults)

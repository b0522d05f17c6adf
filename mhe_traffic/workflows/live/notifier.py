"""This module notifies a live run's operator of alarms, and of detectors that fail or recover."""

from collections.abc import Callable, Mapping
from typing import Any

from mhe_traffic.incidents.alarms import Alarms
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.display import note
from mhe_traffic.workflows.settings import Setup


class Notifier:
    """The notifier reports each event once, also across a checkpoint.

    Args:
        send: is called with each note.
        snapshot: the state to start from, which may be empty.
    """

    def __init__(self, setup: Setup, send: Callable[[str], None], snapshot: Mapping[str, Any]) -> None:
        self._send = send
        self.alarms = Alarms(setup.grid, setup.settings.alarm_after_s)
        self.faults: dict[str, str] = snapshot.get("faults", {})
        if "alarms" in snapshot:
            self.alarms.restore(snapshot["alarms"])

    def take(self, row: Row, faults: dict[str, str]) -> None:
        """Take the next row, and the fault of each detector that has one by then."""
        for period in row.by_period:
            for incident in self.alarms.take(period.time_s, period.layers):
                self._send(incident.in_words())
        for sensor in sorted(self.faults.keys() | faults.keys()):
            if faults.get(sensor) != self.faults.get(sensor):
                status = faults.get(sensor, "working again")
                self._send(note("Detector {} is {} at {:time}.", sensor, status, row.time_s))
        self.faults = faults

    def snapshot(self) -> dict[str, Any]:
        """Return the running state, for a checkpoint's JSON metadata."""
        return {"alarms": self.alarms.snapshot(), "faults": self.faults}

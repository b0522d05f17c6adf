"""What a live run tells its operator as it happens: alarms, and detectors that fail or recover."""

from collections.abc import Callable, Mapping
from typing import Any

from mhe_traffic.incidents.alarms import Alarms
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.display import note
from mhe_traffic.workflows.settings import Setup


class Bulletin:
    """Tells each thing once, also across a checkpoint. It starts from earlier `facts`, which may be empty."""

    def __init__(self, setup: Setup, tell: Callable[[str], None], facts: Mapping[str, Any]) -> None:
        self.alarms, self._tell = Alarms(setup.grid, setup.settings.alarm_after_s), tell
        self.faults: dict[str, str] = facts.get("faults", {})
        if "alarms" in facts:
            self.alarms.restore(facts["alarms"])

    def take(self, row: Row, faults: dict[str, str]) -> None:
        """The next row, and the fault of each detector that has one by then."""
        if "lanes_blocked" in row.layers:
            for incident in self.alarms.take(row.time_s, row.layers):
                self._tell(incident.in_words())
        for sensor in sorted(self.faults.keys() | faults.keys()):
            if faults.get(sensor) != self.faults.get(sensor):
                self._tell(
                    note(
                        "Detector {} is {} at {:time}.", sensor, faults.get(sensor, "sound again"), row.time_s
                    )
                )
        self.faults = faults

    def facts(self) -> dict[str, Any]:
        return {"alarms": self.alarms.facts(), "faults": self.faults}

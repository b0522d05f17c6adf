"""Looks for incidents in the sound readings, beside the estimator and without a word to it."""

from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.incidents.witness import Recent, Witness
from mhe_traffic.traffic.readings import Readings


class Watcher:
    """Judges each row by the readings up to its time. Unless `asked`, it only checks a method's suspicion."""

    def __init__(self, grid: Grid, asked: bool) -> None:
        self._witness, self._asked = Witness(grid, grid.road.reading_interval_s), asked
        self._recent = {-np.inf: self._witness.nothing_read()}

    def take(self, sound: Readings) -> None:
        """The next readings, in time order. They may run ahead of the rows."""
        self._recent[sound.time_s[-1]] = self._witness.after(self._recent[max(self._recent)], sound)

    def layers(self, time_s: float, own: dict[str, Array]) -> dict[str, Array]:
        """A method's `own` layers of the next row, with `lanes_suspected` and `lanes_blocked`."""
        latest_s = max(read_s for read_s in self._recent if read_s <= time_s)
        self._recent = {read_s: recent for read_s, recent in self._recent.items() if read_s >= latest_s}
        if not (self._asked or "lanes_suspected" in own):
            return own
        recent = self._recent[latest_s]
        suspected = own.get("lanes_suspected", (recent.means[0] < 60) * (recent.age_s[0] == 0) * 1.0)
        return own | {
            "lanes_suspected": suspected,
            "lanes_blocked": self._witness.confirmed(recent, suspected),
        }

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"time_s": np.array(list(self._recent)), "recent": np.array(list(self._recent.values()))}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """A checkpoint from before there was a watcher has nothing for it, and it starts afresh."""
        if snapshot:
            self._recent = {
                t: Recent(*r) for t, r in zip(snapshot["time_s"], snapshot["recent"], strict=True)
            }

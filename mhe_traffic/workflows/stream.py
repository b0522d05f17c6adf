"""This module estimates from a live feed, each row as soon as it is due. `docs/live.md` describes it."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.notes import fit_notes, is_complete
from mhe_traffic.incidents.alarms import incident_table
from mhe_traffic.io.checkpoint import Checkpoint, CheckpointLock, read_checkpoint, write_checkpoint
from mhe_traffic.io.incident_log import IncidentLog
from mhe_traffic.io.live.feed import Feed, Piece, Report
from mhe_traffic.io.output import check_outputs
from mhe_traffic.io.road_file import read_road
from mhe_traffic.traffic.display import Display
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.live.backlog import Backlog, as_readings
from mhe_traffic.workflows.live.counts import ReadingCounter
from mhe_traffic.workflows.live.notifier import Notifier
from mhe_traffic.workflows.live.tracker import LiveTracker
from mhe_traffic.workflows.methods import METHODS, check_method, method_notes, named
from mhe_traffic.workflows.preparation import prepare
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.run.main_loop import warnings_as_notes
from mhe_traffic.workflows.settings import Settings, Setup

MAX_GAP_S = 7 * 86_400
_LONGEST_WAIT_FOR_DETECTORS_S = 300.0
# These change no row, so they may differ from a checkpoint's.
_CHANGEABLE_SETTINGS = (
    "solver", "incidents", "incident_log", "alarm_after_s",
    "queue_below_km_h", "free_flow_km_h", "peak_hours", "exclude_days", "forecast", "ahead_s",
)  # fmt: skip
_LOGGER = logging.getLogger("mhe_traffic")
_NO_READINGS = as_readings([])

NoteHandler = Callable[[str], None]


def stream(
    road: PathLike | Mapping[str, Any] | Road,
    feed: Iterable[Piece | None],
    *,
    checkpoint: PathLike | None = None,
    note: NoteHandler = _LOGGER.warning,
    **settings: Any,
) -> "Stream":
    """Estimate the traffic on a road from a live feed.

    Args:
        road: a road file, a dictionary like one, or a `Road`. It should be calibrated.
        feed: lines of tidy CSV with their header, tables, or a dictionary per reading. None says that
            the readings of the latest time are complete, so that its row need not wait for a later one.
        checkpoint: the file to keep the state in, and to resume from if it is there.
        note: is called with a text on each alarm, each faulty detector, and what is fitted or skipped.
        settings: the keywords of `estimate`, except that `incidents` is true unless it is given.

    Returns:
        An iterator of tables, one per time, in the columns of `Result.to_frame`.
    """
    return Stream(read_road(road), feed, Settings.of(**{"incidents": True, **settings}), checkpoint, note)


class Stream(Iterator[pd.DataFrame]):
    """A stream is an iterator that gives one table for each row of a live estimate.

    A row counts as delivered, and the checkpoint moves past it, when the next is asked for.
    """

    def __init__(
        self,
        road: Road,
        feed: Iterable[Piece | None],
        settings: Settings,
        path: PathLike | None,
        note: NoteHandler,
    ) -> None:
        if settings.smooth:
            raise InputError("a live estimate cannot be smoothed, since the later readings are still to come")
        if isinstance(feed, str | Path | pd.DataFrame | Mapping):
            raise InputError(
                "the feed must give its readings bit by bit: pass an open file, or a list of tables"
            )
        if not isinstance(settings.method, str):
            raise InputError("an estimator of your own runs in estimate and compare, but not live")
        named(METHODS, settings.method, "live method")
        check_method(settings)
        check_outputs([path], [])
        self._incident_log = None
        if settings.incident_log is not None:
            self._incident_log = IncidentLog.of(settings.incident_log, road)
            settings = replace(settings, incident_log=self._incident_log)
        self._road = road
        self._settings = settings
        self._path = path
        self._note = note
        self._feed = Feed(road, note)
        self._backlog = Backlog()
        self._live: LiveTracker | None = None
        self._notifier: Notifier | None = None
        self._latest: Result | None = None
        self._resumed_at_s = -math.inf
        self._unsaved = False
        self.counter = ReadingCounter(note)
        self._lock = None if path is None else CheckpointLock(path)
        if path is not None and Path(path).exists():
            try:
                self._resume(read_checkpoint(path))
            except InputError:
                self.close()
                raise
        self._tables = self._run(feed)

    def __next__(self) -> pd.DataFrame:
        return next(self._tables)

    def close(self) -> None:
        """Give up the checkpoint before the feed has ended, so that another process may resume from it."""
        if self._lock:
            self._lock.release()

    @property
    def counts(self) -> dict[str, int]:
        """Return how many of this run's readings were on time, late, or skipped for each reason."""
        return dict(self.counter.counts)

    @property
    def incidents(self) -> pd.DataFrame:
        """Return the alarms so far, also from before the checkpoint, as in `Result.incidents`."""
        return incident_table(self._notifier.alarms.incidents() if self._notifier else [])

    def forecast(self) -> pd.DataFrame:
        """Return the forecasts that the latest row has issued, in the columns of `Result.forecast`."""
        if self._latest is None:
            raise InputError("no row has come yet, so there is no forecast")
        return self._latest.forecast()

    @property
    def faults(self) -> dict[str, str]:
        """Return the fault of each detector that is faulty now."""
        return dict(self._notifier.faults) if self._notifier else {}

    def save(self) -> None:
        """Bring the checkpoint up to date. That is done after each row; call it when the feed pauses."""
        if self._path is None or not self._unsaved:
            return
        if self._lock and not self._lock.is_held:
            raise InputError(f"this stream has given up {self._path}: it was closed, or another took over")
        clock = self._feed.clock
        metadata = {**self._identity(), **self._backlog.snapshot(), "header": self._feed.header}
        if clock is not None:
            metadata["clock"] = [clock.isoformat(), getattr(clock.tz, "key", None)]
        tracked = self._live.checkpoint() if self._live else Checkpoint({}, {})
        if self._live and self._notifier:
            metadata["bulletin"] = self._notifier.snapshot()
            metadata["fitted_road"] = self._live.setup.road.model_dump(mode="json", exclude_none=True)
        write_checkpoint(Checkpoint(metadata | tracked.metadata, tracked.arrays), self._path)
        self._unsaved = False

    def _run(self, feed: Iterable[Piece | None]) -> Iterator[pd.DataFrame]:
        yield from self._due_rows()
        for piece in feed:
            if piece is None:
                yield from self._due_rows(complete=True)
                continue
            for report in self._feed.read(piece):
                if isinstance(report, InputError):
                    self.counter.add("malformed", str(report))
                else:
                    before_s = self._backlog.now_s
                    self._take(report)
                    if self._backlog.now_s > before_s:
                        yield from self._due_rows()
        yield from self._last_rows()
        self.save()
        self.close()

    def _last_rows(self) -> Iterator[pd.DataFrame]:
        if not len(self._backlog):
            if self.counts["malformed"]:
                raise InputError("no line of the feed could be used; it must be tidy CSV with a header")
            return
        last_s = self._backlog.last_s
        live = self._live or self._start(last_s)
        last_step = live.row_step_of(last_s)
        yield from self._rows_until(live, last_step)
        ahead = sum(live.step_of(time_s) > last_step for time_s in self._backlog.times_s())
        self.counter.reclassify(ahead, "too_early", "the feed ended before the time of a reading")

    def _take(self, report: Report) -> None:
        time_s = report["time_s"]
        backlog = self._backlog
        live = self._live
        description = f"line {self._feed.line_number}, {report['sensor']!r} at {time_s:.12g} s"
        if live and time_s > backlog.now_s + MAX_GAP_S:
            self.counter.add(
                "too_early", f"{description} is over a week ahead; after such a gap, start afresh"
            )
            return
        backlog.advance_time(report)
        behind = live.steps_behind(time_s) if live else -math.inf
        too_late = live is not None and behind >= live.window_steps
        if not too_late and backlog.add(report):
            self._unsaved = True
            self.counter.add("late" if behind >= 0 else "on_time")
            if live:
                live.reopen(time_s)
        elif time_s <= self._resumed_at_s:
            self.counter.add("replayed")
        else:
            self.counter.add("too_late" if too_late else "repeated", description)

    def _due_rows(self, complete: bool = False) -> Iterator[pd.DataFrame]:
        """Yield the rows that are due. Unless it is `complete`, the latest step may still get readings."""
        now_s = self._backlog.now_s
        if self._live is None and not self._can_start(complete):
            return
        live = self._live or self._start(now_s)
        latest_step = live.step_of(now_s)
        yield from self._rows_until(live, latest_step if complete else latest_step - 1)

    def _rows_until(self, live: LiveTracker, step: int) -> Iterator[pd.DataFrame]:
        assert self._notifier
        if self._incident_log:
            self._incident_log.refresh(self._note)
        rows = live.rows_until(step)
        while True:
            with warnings_as_notes(self._send_rendered):
                row = next(rows, None)
            if row is None:
                return
            self._notifier.take(row, live.health.faults_now())
            self._latest = Result.of(live.setup, replace(_NO_READINGS, clock=self._feed.clock), [row])
            yield self._latest.to_frame()
            self._unsaved = True
            self.save()

    def _can_start(self, complete: bool) -> bool:
        """Return whether enough has come. An incomplete road is fitted to the detectors' first round."""
        now_s = self._backlog.now_s
        readings = self._backlog.readings()
        if now_s == -math.inf:
            return False
        past = readings[readings.time_s <= now_s] if complete else readings[readings.time_s < now_s]
        if not len(past):
            return False
        road_is_complete = is_complete(self._road)
        waited_s = now_s - past.time_s[0]
        return bool(road_is_complete or past.interval_s.any() or waited_s >= _LONGEST_WAIT_FOR_DETECTORS_S)

    def _start(self, now_s: float) -> LiveTracker:
        n_outliers = self._backlog.keep_between(now_s - MAX_GAP_S, now_s + MAX_GAP_S)
        self.counter.reclassify(
            n_outliers, "malformed", "one of the first readings is over a week from the others"
        )
        readings = self._backlog.readings()
        dated = replace(readings, clock=self._feed.clock)
        road, screened, _, history_notes, _ = prepare(
            self._road, dated, self._settings.history, in_hindsight=False
        )
        for note in fit_notes(self._road, road, screened):
            self._note(
                f"{note} These are only the first {len(readings)}: better calibrate the road on a past day."
            )
        self._live = LiveTracker(Setup(road, self._settings, self._feed.clock), self._backlog, readings)
        for note in (*history_notes, *method_notes(self._live.setup)):
            self._send_rendered(note)
        self._notifier = Notifier(self._live.setup, self._send_rendered, {})
        return self._live

    def _send_rendered(self, note: str) -> None:
        self._note(Display(postmiles=self._road.postmiles, clock=self._feed.clock).render(note))

    def _identity(self) -> dict[str, Any]:
        """Return the road and the settings that a checkpoint must match.

        Defaults are left out, so that a release that adds a key still accepts earlier checkpoints.
        """
        chosen = {field.name: getattr(self._settings, field.name) for field in fields(self._settings)}
        if isinstance(self._settings.model, type):
            chosen["model"] = self._settings.model.__qualname__
        settings = {
            name: value
            for name, value in chosen.items()
            if isinstance(value, str | int | float) and value != getattr(Settings, name)
        }
        return {
            "road": self._road.model_dump(mode="json", exclude_unset=True),
            "settings": _binding_settings(settings),
        }

    def _resume(self, checkpoint: Checkpoint) -> None:
        metadata = checkpoint.metadata
        identity = self._identity()
        hint = "name another file, or move it away to start afresh"
        if metadata["road"] != identity["road"]:
            raise InputError(
                f"{self._path} is the checkpoint of another road, or the road was changed; {hint}"
            )
        settings = _binding_settings(metadata["settings"])
        if settings != identity["settings"]:
            used = ", ".join(f"{name} = {value}" for name, value in settings.items()) or "the defaults"
            raise InputError(f"{self._path} is a checkpoint with other settings ({used}); use those, {hint}")
        clock = None
        if "clock" in metadata:
            moment, zone = metadata["clock"]
            clock = pd.Timestamp(moment).tz_convert(zone) if zone else pd.Timestamp(moment)
        self._feed = Feed(self._road, self._note, metadata["header"], clock)
        self._backlog.restore(metadata)
        self._resumed_at_s = self._backlog.now_s
        if "fitted_road" in metadata:
            setup = Setup(read_road(metadata["fitted_road"]), self._settings, clock)
            self._live = LiveTracker.resumed(setup, self._backlog, checkpoint)
            self._notifier = Notifier(setup, self._send_rendered, metadata.get("bulletin", {}))
        self._note(f"Resuming from {self._path}.")
        if self._live and self._settings.history is not None:
            if self._live.setup.road.earlier_days:
                self._note("The history is not read again: the checkpoint has its own earlier days.")
            else:
                self._note(Caution(f"The history is not used, as the checkpoint began without one; {hint}."))


def _binding_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _CHANGEABLE_SETTINGS}

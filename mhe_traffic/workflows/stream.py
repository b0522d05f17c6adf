"""Estimates from a live feed, each as soon as it is due. `docs/live.md` describes it."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.quick_fit import quick_fit, what_was_fitted
from mhe_traffic.history.reading import with_history
from mhe_traffic.incidents.alarms import incident_table
from mhe_traffic.io.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from mhe_traffic.io.incident_log import IncidentLog
from mhe_traffic.io.live.feed import Feed, Piece, Report
from mhe_traffic.io.output import check_outputs
from mhe_traffic.io.road_file import read_road
from mhe_traffic.screening.health import screen
from mhe_traffic.traffic.display import Display
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.live.backlog import Backlog, Tally, as_readings
from mhe_traffic.workflows.live.bulletin import Bulletin
from mhe_traffic.workflows.live.tracker import LiveTracker
from mhe_traffic.workflows.methods import METHODS, MODELS, named
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.run.main_loop import warnings_as_notes
from mhe_traffic.workflows.settings import Settings, Setup

MAX_GAP_S = 7 * 86_400
_LONGEST_WAIT_FOR_DETECTORS_S = 300.0
# A checkpoint holds whatever these are: they change no row.
_FREE_SETTINGS = ("solver", "incidents", "incident_log", "alarm_after_s")
_LOG = logging.getLogger("mhe_traffic")
_NO_READINGS = as_readings([])

Note = Callable[[str], None]


def stream(
    road: PathLike | Mapping[str, Any] | Road,
    feed: Iterable[Piece | None],
    *,
    checkpoint: PathLike | None = None,
    note: Note = _LOG.warning,
    **settings: Any,
) -> "Stream":
    """Estimates live: an iterator of tables, one per time, in the columns of `Result.to_frame`.

    Args:
        road: a road file, a dictionary like one, or a `Road`. It should be calibrated.
        feed: lines of tidy CSV with their header, tables, or a dictionary per reading. None says that
            the readings of the latest time are complete, so that its row need not wait for a later one.
        checkpoint: the file to keep the state in, and to resume from if it is there.
        note: is told of alarms, of faulty detectors, and of what is fitted or skipped.
        settings: the keywords of `estimate`, except that `incidents` is true unless it is given.
    """
    return Stream(read_road(road), feed, Settings.of(**{"incidents": True, **settings}), checkpoint, note)


class Stream(Iterator[pd.DataFrame]):
    """A row counts as delivered, and the checkpoint moves past it, when the next is asked for."""

    def __init__(
        self, road: Road, feed: Iterable[Piece | None], settings: Settings, path: PathLike | None, note: Note
    ) -> None:
        if settings.smooth:
            raise InputError("a live estimate cannot be smoothed, since the later readings are still to come")
        if isinstance(feed, str | Path | pd.DataFrame | Mapping):
            raise InputError(
                "the feed must give its readings bit by bit: pass an open file, or a list of tables"
            )
        named(METHODS, settings.method, "live method")
        named(MODELS, settings.model or "arz", "model")
        check_outputs([path], [])
        self._log = None
        if settings.incident_log is not None:
            self._log = IncidentLog.of(settings.incident_log, road)
            settings = replace(settings, incident_log=self._log)
        self._road, self._settings, self._path, self._note = road, settings, path, note
        self._feed, self._backlog = Feed(road, note), Backlog()
        self._live: LiveTracker | None = None
        self._bulletin: Bulletin | None = None
        self._resumed_at_s, self._unsaved, self.tally = -math.inf, False, Tally(note)
        if path is not None and Path(path).exists():
            self._resume(read_checkpoint(path))
        self._tables = self._follow(feed)

    def __next__(self) -> pd.DataFrame:
        return next(self._tables)

    @property
    def counts(self) -> dict[str, int]:
        """What has become of this run's readings, by kind."""
        return dict(self.tally.counts)

    @property
    def incidents(self) -> pd.DataFrame:
        """The alarms so far, also from before the checkpoint, as in `Result.incidents`."""
        return incident_table(self._bulletin.alarms.incidents() if self._bulletin else [])

    @property
    def faults(self) -> dict[str, str]:
        """What is wrong with each detector that is faulty now."""
        return dict(self._bulletin.faults) if self._bulletin else {}

    def save(self) -> None:
        """Bring the checkpoint up to date. That is done after each row; call it when the feed pauses."""
        if self._path is None or not self._unsaved:
            return
        clock = self._feed.clock
        facts = {**self._identity(), **self._backlog.facts(), "header": self._feed.header}
        if clock is not None:
            facts["clock"] = [clock.isoformat(), getattr(clock.tz, "key", None)]
        tracked = self._live.checkpoint() if self._live else Checkpoint({}, {})
        if self._live and self._bulletin:
            facts["bulletin"] = self._bulletin.facts()
            facts["fitted_road"] = self._live.setup.road.model_dump(mode="json", exclude_none=True)
        write_checkpoint(Checkpoint(facts | tracked.facts, tracked.arrays), self._path)
        self._unsaved = False

    def _follow(self, feed: Iterable[Piece | None]) -> Iterator[pd.DataFrame]:
        yield from self._due()
        for piece in feed:
            if piece is None:
                yield from self._due(complete=True)
                continue
            for report in self._feed.read(piece):
                if isinstance(report, InputError):
                    self.tally.add("malformed", str(report))
                else:
                    before_s = self._backlog.now_s
                    self._take(report)
                    if self._backlog.now_s > before_s:
                        yield from self._due()
        yield from self._last_rows()
        self.save()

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
        self.tally.withdraw(ahead, "too_early", "the feed ended before the time of a reading")

    def _take(self, report: Report) -> None:
        time_s, backlog, live = report["time_s"], self._backlog, self._live
        which = f"line {self._feed.line_number}, {report['sensor']!r} at {time_s:.12g} s"
        if live and time_s > backlog.now_s + MAX_GAP_S:
            self.tally.add("too_early", f"{which} is over a week ahead; after such a gap, start afresh")
            return
        backlog.follow(report)
        behind = live.steps_behind(time_s) if live else -math.inf
        too_late = live is not None and behind >= live.window_steps
        if not too_late and backlog.add(report):
            self._unsaved = True
            self.tally.add("late" if behind >= 0 else "on_time")
            if live:
                live.reopen(time_s)
        elif time_s <= self._resumed_at_s:
            self.tally.add("replayed")
        else:
            self.tally.add("too_late" if too_late else "repeated", which)

    def _due(self, complete: bool = False) -> Iterator[pd.DataFrame]:
        """Unless it is `complete`, the step that the feed has reached may still get readings."""
        if live := self._live or (self._start(self._backlog.now_s) if self._can_start(complete) else None):
            yield from self._rows_until(live, live.step_of(self._backlog.now_s) - (not complete))

    def _rows_until(self, live: LiveTracker, step: int) -> Iterator[pd.DataFrame]:
        assert self._bulletin
        if self._log:
            self._log.refresh(self._note)
        rows = live.rows_until(step)
        while True:
            with warnings_as_notes(self._tell):
                if (row := next(rows, None)) is None:
                    return
            self._bulletin.take(row, live.health.faults_now())
            yield Result.of(live.setup, replace(_NO_READINGS, clock=self._feed.clock), [row]).to_frame()
            self._unsaved = True
            self.save()

    def _can_start(self, complete: bool) -> bool:
        """A road that leaves something out waits for the detectors' first round, to be fitted to it."""
        now_s, readings = self._backlog.now_s, self._backlog.readings()
        if now_s == -math.inf:
            return False
        past = readings[readings.time_s <= now_s if complete else readings.time_s < now_s]
        if not len(past) or not what_was_fitted(self._road, self._road):
            return bool(len(past))
        return bool(past.interval_s.any() or now_s - past.time_s[0] >= _LONGEST_WAIT_FOR_DETECTORS_S)

    def _start(self, now_s: float) -> LiveTracker:
        strays = self._backlog.keep_between(now_s - MAX_GAP_S, now_s + MAX_GAP_S)
        self.tally.withdraw(strays, "malformed", "one of the first readings is over a week from the others")
        readings = self._backlog.readings()
        screened = replace(screen(readings, Grid(self._road))[0], clock=self._feed.clock)
        road, learned = with_history(quick_fit(self._road, screened), self._settings.history, screened)
        for note in what_was_fitted(self._road, road):
            self._note(
                f"{note} These are only the first {len(readings)}: better calibrate the road on a past day."
            )
        self._live = LiveTracker(Setup(road, self._settings, self._feed.clock), self._backlog, readings)
        for note in (*learned, *self._live.setup.notes()):
            self._tell(note)
        self._bulletin = Bulletin(self._live.setup, self._tell, {})
        return self._live

    def _tell(self, note: str) -> None:
        self._note(Display(postmiles=self._road.postmiles, clock=self._feed.clock).render(note))

    def _identity(self) -> dict[str, Any]:
        """Without the defaults, so that a release that adds a key still knows its checkpoints."""
        chosen = {field.name: getattr(self._settings, field.name) for field in fields(self._settings)}
        settings = {
            name: value
            for name, value in chosen.items()
            if isinstance(value, str | int | float) and value != getattr(Settings, name)
        }
        return {
            "road": self._road.model_dump(mode="json", exclude_unset=True),
            "settings": _binding(settings),
        }

    def _resume(self, checkpoint: Checkpoint) -> None:
        facts, identity = checkpoint.facts, self._identity()
        hint = "name another file, or move it away to start afresh"
        if facts["road"] != identity["road"]:
            raise InputError(
                f"{self._path} is the checkpoint of another road, or the road was changed; {hint}"
            )
        if (settings := _binding(facts["settings"])) != identity["settings"]:
            used = ", ".join(f"{name} = {value}" for name, value in settings.items()) or "the defaults"
            raise InputError(f"{self._path} is a checkpoint with other settings ({used}); use those, {hint}")
        moment, zone = facts.get("clock", (None, None))
        clock = moment and (pd.Timestamp(moment).tz_convert(zone) if zone else pd.Timestamp(moment))
        self._feed = Feed(self._road, self._note, facts["header"], clock)
        self._backlog.restore(facts)
        self._resumed_at_s = self._backlog.now_s
        if "fitted_road" in facts:
            setup = Setup(read_road(facts["fitted_road"]), self._settings, clock)
            self._live = LiveTracker.resumed(setup, self._backlog, checkpoint)
            self._bulletin = Bulletin(setup, self._tell, facts.get("bulletin", {}))
        self._note(f"Resuming from {self._path}.")


def _binding(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _FREE_SETTINGS}

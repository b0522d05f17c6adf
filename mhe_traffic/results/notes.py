"""This module says in words how far a result can be trusted, for the report and the command line."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import Caution
from mhe_traffic.results.fields import AnyFields, Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import COVERAGE_M
from mhe_traffic.results.zones import by_row_and_zone
from mhe_traffic.screening.state import BUSY_VEH_H
from mhe_traffic.traffic.display import caution, note
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import FREE_SHARE

NEGLIGIBLE_SHARE = 0.005  # of the time
_MOST_NAMED = 4  # gaps or outages in one note
_ERROR_TEMPLATES = {
    "speed_km_h": "speed {:speed.1} ({:speed.1})",
    "density_veh_km": "density {:density.1} ({:density.1})",
    "flow_veh_h": "flow {:flow} ({:flow})",
}


def with_gap_notes(result: AnyFields) -> AnyFields:
    """Return the result with notes on what the readings did not cover, ahead of its other notes."""
    notes = coverage_notes(result.by_period)
    if not result.observed.has_counts:
        notes.append(
            caution("No reading counts vehicles, so density, flow and delay are guessed from speed.")
        )
    if not result.observed.has_speeds:
        notes.append(caution("No reading gives a speed, so speeds, queues and delay are guessed."))
    return replace(result, notes=(*notes, *_blocked_or_dead_notes(result.by_period), *result.notes))


def _blocked_or_dead_notes(result: Fields) -> list[str]:
    """Name the first place where the counts stop for long, without any sign of a queue."""
    if result.screened is None:
        return []
    readings = result.screened.sample()
    if not ((readings.values[:, FLOW] == 0) & (readings.link == MAIN)).any():
        return []
    zones, values = by_row_and_zone([readings[~readings.probe]], result.edges_s)
    flow = values[..., FLOW]
    is_free = values[..., SPEED] > FREE_SHARE * result.road.diagram.free_speed_km_h
    is_busy = is_free & (flow > BUSY_VEH_H * zones.lanes(result.grid))
    is_empty = (flow == 0) & ~(values[..., DENSITY] > 0)
    stops = is_busy[:, :-2] & is_empty[:, 1:-1] & is_empty[:, 2:]  # one alone is for screening to judge
    rows, before = np.nonzero(ndimage.binary_opening(stops, result.observed.shortest_outage()))
    if not len(rows):
        return []
    template = "From {:time}, traffic reached {:place} and the next detectors counted none. {}"
    hint = "The road was closed, or its detectors failed; a queue there is not in the findings."
    return [caution(template, result.edges_s[rows[0]], zones.positions_m[before[0]], hint)]


def coverage_notes(result: Fields) -> list[str]:
    """Return the notes on spans without readings, and on stretches that lost their detectors."""
    observed = result.observed
    notes = []
    if len(observed.gaps_s):
        notes.append(_gap_note(observed.gaps_s, np.ptp(result.edges_s)))
    outages = observed.local_outages()
    if len(outages):
        template = "between {2:place} and {3:place} from {0:time} to {1:time}"
        named = [note(template, *outage) for outage in outages[:_MOST_NAMED]]
        named = _and_more(named, len(outages), "smaller place")
        notes.append(caution("No working detector {}. A queue there may have been missed.", named))
    return notes


def _gap_note(gaps_s: Array, duration_s: float) -> str:
    """Name the longest gaps. The note is a caution unless they are a negligible share of `duration_s`."""
    lengths_s = np.diff(gaps_s).ravel()
    longest = np.sort(np.argsort(-lengths_s, kind="stable")[:_MOST_NAMED])
    spans = [note("from {:time} to {:time}", *gap_s) for gap_s in gaps_s[longest]]
    make_note = caution if lengths_s.sum() > NEGLIGIBLE_SHARE * duration_s else note
    return make_note(
        "No readings {}, {:,g} of {:,g} minutes. The estimate there is a guess.",
        _and_more(spans, len(gaps_s), "shorter span"),
        round(lengths_s.sum() / 60, 1),
        round(duration_s / 60, 1),
    )


def shares_observed(result: Fields) -> tuple[float, float]:
    """Return the observed share of the time, and the observed share of the road during that time."""
    result = result.by_period
    main_line = MainLine.of(result)
    observed = result.observed
    lengths_m = np.diff(main_line.edges_m)
    near = main_line.near_a_reading[observed.rows]
    time_share = 1 - observed.total_gap_s / np.ptp(result.edges_s)
    road_share = near.mean(axis=0) @ lengths_m / lengths_m.sum() if len(near) else 0.0
    return float(time_share), float(road_share)


def _self_check_notes(result: Fields) -> list[str]:
    """Return one sentence if detectors were left out to test the method, and otherwise none."""
    table = result.self_check
    if table is None or table["miss_left_out"].isna().all():
        return []
    errors = [
        note(_ERROR_TEMPLATES[check.quantity], check.miss_left_out, check.line_left_out)
        for check in table.dropna(subset="miss_left_out").itertuples()
    ]
    template = (
        "As a test, the time in which speeds vary most was run again without every second detector. "
        "The mean errors at those detectors, with linear interpolation's in brackets: {}."
    )
    return [note(template, errors)]


def result_notes(result: Fields, units: str = "metric") -> list[str]:
    """Return all notes on a result in the user's units, with the cautions first."""
    time_share, road_share = shares_observed(result)
    template = "Readings cover {} of the time. While they do, {} of the road is within {:length.1} of one."
    coverage = note(template, percent(time_share), percent(road_share), COVERAGE_M)
    notes = [coverage, *_self_check_notes(result), *result.notes]
    return cautions_first(map(result.display(units).render, notes))


def cautions_first(notes: Iterable[str]) -> list[str]:
    """Move the cautions to the front, and keep the order otherwise."""
    return sorted(notes, key=lambda text: not isinstance(text, Caution))


def percent(share: float) -> str:
    """Format a share as a percentage, rounded down so that only the whole is 100 %."""
    return f"{int(1000 * share + 1e-6) / 10:g} %" if share > 0.99 else f"{int(100 * share + 1e-6)} %"


def _and_more(named: list[str], count: int, other: str) -> list[str]:
    if count > len(named):
        return [*named, f"and in {count - len(named):,} {other}{'s' * (count > len(named) + 1)}"]
    return named

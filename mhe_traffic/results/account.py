"""How far a result can be trusted, in words. The report opens with this, and the command prints it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mhe_traffic.core.errors import Caution
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import SIGHT_M
from mhe_traffic.traffic.display import caution, note

NEGLIGIBLE_SHARE = 0.005  # of the time
_MOST_NAMED = 4
_MISSES = {
    "speed_km_h": "speed {:speed.1} ({:speed.1})",
    "density_veh_km": "density {:density.1} ({:density.1})",
    "flow_veh_h": "flow {:flow} ({:flow})",
}
AnyFields = TypeVar("AnyFields", bound=Fields)


def with_gaps_told(result: AnyFields) -> AnyFields:
    """With notes on what the readings did not see."""
    observed, notes, whole_s = result.observed, [], np.ptp(result.edges_s)
    if len(gaps_s := observed.gaps_s):
        lengths_s = np.diff(gaps_s).ravel()
        longest = np.sort(np.argsort(-lengths_s, kind="stable")[:_MOST_NAMED])
        spans = [note("from {:time} to {:time}", *gap_s) for gap_s in gaps_s[longest]]
        notes.append(
            (caution if lengths_s.sum() > NEGLIGIBLE_SHARE * whole_s else note)(
                "No readings {}, {:,g} of {:,g} minutes. The estimate there is a guess.",
                *(
                    _and_more(spans, len(gaps_s), "shorter spans"),
                    round(lengths_s.sum() / 60, 1),
                    round(whole_s / 60, 1),
                ),
            )
        )
    if len(spots := observed.blind_spots()):
        lost = "between {2:place} and {3:place} from {0:time} to {1:time}"
        named = _and_more([note(lost, *spot) for spot in spots[:_MOST_NAMED]], len(spots), "smaller places")
        notes.append(caution("No working detector {}. A queue there may have been missed.", named))
    if not observed.counted:
        notes.append(
            caution("No reading counts vehicles, so density, flow and delay are guessed from speed.")
        )
    return replace(result, notes=(*notes, *result.notes))


def shares_observed(result: Fields) -> tuple[float, float]:
    """Of the time, and of the road during that time."""
    line, observed = MainLine.of(result), result.observed
    lengths_m, near = np.diff(line.edges_m), line.near_a_reading[observed.rows]
    road = near.mean(axis=0) @ lengths_m / lengths_m.sum() if len(near) else 0.0
    return float(1 - np.diff(observed.gaps_s).sum() / np.ptp(result.edges_s)), float(road)


def _self_check_notes(result: Fields) -> list[str]:
    """One sentence, if detectors were left out to test the method."""
    table = result.self_check
    if table is None or table["miss_left_out"].isna().all():
        return []
    parts = [
        note(_MISSES[check.quantity], check.miss_left_out, check.line_left_out)
        for check in table.dropna(subset="miss_left_out").itertuples()
    ]
    return [note("Mean miss at detectors left out while speeds vary most, and a straight line's: {}.", parts)]


def account(result: Fields, units: str = "metric") -> list[str]:
    """All notes in the user's terms, cautions first."""
    time, road = map(percent, shares_observed(result))
    text = "Readings cover {} of the time. While they do, {} of the road is within {:length.1} of one."
    seen = note(text, time, road, SIGHT_M)
    return cautions_first(
        map(result.display(units).render, [seen, *_self_check_notes(result), *result.notes])
    )


def cautions_first(notes: Iterable[str]) -> list[str]:
    return sorted(notes, key=lambda text: not isinstance(text, Caution))


def percent(share: float) -> str:
    """Rounded down, so that only all is 100 %."""
    return f"{int(1000 * share + 1e-6) / 10:g} %" if share > 0.99 else f"{int(100 * share + 1e-6)} %"


def _and_more(named: list[str], count: int, others: str) -> list[str]:
    return named + [f"and in {count - len(named):,} {others}"] * (count > len(named))

"""This module lists the detectors for a maintenance crew: each one's fault, its spells and its evidence."""

from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import Caution
from mhe_traffic.screening.diagnosis import SILENT_S
from mhe_traffic.screening.evidence import evidence
from mhe_traffic.screening.monitor import FAULT_WORDS, HealthMonitor
from mhe_traffic.screening.state import Fault
from mhe_traffic.traffic.display import Display, note
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road

COLUMNS = [
    "sensor", "fault", "spells", "share", "evidence",
    "link", "position_m", "since_s", "until_s", "readings", "set_aside",
]  # fmt: skip
# Every detector drops out at times, and unlisted ramps make its counts differ. Less than this is no fault.
_FAULTY_SHARE = 0.03
_GOOD = {"fault": "", "spells": "", "share": 0.0, "evidence": "", "since_s": np.nan, "until_s": np.nan}
_THROUGHOUT = "throughout"
_MOST_SPELLS = 5  # that are written out
_MANY_SHARE = 0.1  # of all readings: more outliers than this suggest a wrong unit


def health_table(monitor: HealthMonitor, readings: Readings, road: Road) -> pd.DataFrame:
    """Return the table of `mt.health`, from a monitor that has just screened all of `readings`."""
    detectors = _detectors(monitor, road)
    faults = _of_gravest_fault(_spells(monitor, detectors, readings))
    sound = detectors.drop(faults["detector"])
    display = Display.of(road, readings)
    lines = {number: dict(line) | _GOOD for number, line in detectors.iterrows()}
    for number, spells in faults.groupby("detector"):
        longest = spells.loc[spells["share"].idxmax()]
        lines[number] |= {
            "fault": FAULT_WORDS[longest.fault],
            "spells": _in_words(spells, display),
            "share": spells["share"].sum(),
            "evidence": evidence(detectors.loc[number], longest, sound, readings),
            "since_s": spells["start_s"].iloc[0],
            "until_s": spells["end_s"].iloc[-1],
        }
    table = pd.DataFrame(lines.values(), columns=COLUMNS)
    # As objects, the notes keep their numbers for any units.
    table["evidence"] = pd.Series([line["evidence"] for line in lines.values()], dtype=object)
    return table.sort_values(
        ["share", "link", "position_m"], ascending=[False, True, True], ignore_index=True
    )


def _detectors(monitor: HealthMonitor, road: Road) -> pd.DataFrame:
    """List the monitor's detectors by their numbers, and then those of the road that sent nothing."""
    states = monitor.detectors
    columns = ("position_m", "first_s", "interval_s", "readings", "set_aside")
    heard = monitor.names().assign(**{name: states[name] for name in columns})
    known = [(sensor.name, sensor.link, road.position_of(sensor)) for sensor in road.sensors]
    if earlier := road.earlier_days:
        known += zip(earlier.sensors, earlier.links, earlier.positions_m, strict=True)
    places = set(zip(heard["link"], heard["position_m"], strict=True))  # a detector may have been renamed
    names = set(heard["sensor"])
    absent = {name: (link, place_m) for name, link, place_m in known if (link, place_m) not in places}
    lines = [(name, *place, np.inf, 0.0, 0, 0) for name, place in absent.items() if name not in names]
    if lines and len(heard):
        heard = pd.concat([heard, pd.DataFrame(lines, columns=heard.columns)], ignore_index=True)
    return heard.drop(np.flatnonzero(states["moves"]))


def _spells(monitor: HealthMonitor, detectors: pd.DataFrame, readings: Readings) -> pd.DataFrame:
    """List each `detector`'s spells with a `fault`. The `end_s` of one that lasts to the end is NaN.

    A spell's `share` is that of the times at which any detector reported.
    """
    first_s = detectors["first_s"].min()
    late = detectors[detectors["first_s"] - first_s > np.maximum(SILENT_S, 3 * detectors["interval_s"])]
    changes = [(number, first_s, Fault.SILENT) for number in late.index]
    changes += [(number, own_s, Fault.NONE) for number, own_s in late["first_s"].items() if own_s < np.inf]
    spells = pd.DataFrame(changes + monitor.changes, columns=["detector", "start_s", "fault"])
    spells = spells[spells["detector"].isin(detectors.index)].astype({"start_s": float})
    spells["end_s"] = spells.groupby("detector")["start_s"].shift(-1)
    rounds_s = pd.unique(readings.time_s[~readings.probe])
    first, end = rounds_s.searchsorted(spells[["start_s", "end_s"]].fillna(np.inf).to_numpy().T + 1e-6)
    spells["share"] = (end - first) / max(len(rounds_s), 1)
    return spells[(spells["fault"] != Fault.NONE) & (spells["share"] > 0)]


def _of_gravest_fault(spells: pd.DataFrame) -> pd.DataFrame:
    """Keep each detector's spells of the fault that spoils most of its readings, unless that is slight."""
    shares = spells.groupby(["detector", "fault"])["share"].transform("sum")
    is_still_silent = (spells["fault"] == Fault.SILENT) & spells["end_s"].isna()
    is_broken = spells["fault"].isin([Fault.STUCK, Fault.DEAD]) | is_still_silent
    grave = spells.assign(total=shares)[is_broken | (shares >= _FAULTY_SHARE)]
    gravest = grave.sort_values("total").drop_duplicates("detector", keep="last")
    return spells.merge(gravest[["detector", "fault"]]).sort_values("start_s")


def _in_words(spells: pd.DataFrame, display: Display) -> str:
    if spells["share"].max() == 1:
        return _THROUGHOUT
    longest = spells.nlargest(_MOST_SPELLS, "share").sort_values("start_s")
    ends = ["the end" if np.isnan(end_s) else display.time(end_s) for end_s in longest["end_s"]]
    words = [
        f"{display.time(start_s)} to {end}" for start_s, end in zip(longest["start_s"], ends, strict=True)
    ]
    if len(spells) > len(longest):
        words.append(f"and {len(spells) - len(longest):,} shorter")
    return "; ".join(words)


def health_notes(table: pd.DataFrame) -> tuple[str, ...]:
    """Put a `health_table` into words."""
    is_faulty = table["fault"] != ""
    named = [_fault_in_words(line) for line in table[is_faulty].itertuples()]
    notes = [note("Faulty detectors, left out while their faults last: {}.", named)] if named else []
    outliers = int(table.loc[~is_faulty, "set_aside"].sum())
    if outliers:
        total = table["readings"].sum()
        text = f"Other readings set aside, for an outlier or a brief fault: {outliers} of {total}."
        hint = "That is many: check the road's lanes, and speed_unit, flow_unit and occupancy_unit in [data]."
        notes.append(Caution(f"{text} {hint}") if outliers > _MANY_SHARE * total else text)
    return tuple(notes)


def _fault_in_words(line: Any) -> str:
    if line.spells == _THROUGHOUT:
        return note("{} ({} throughout)", line.sensor, line.fault)
    if ";" in line.spells:
        return note(
            "{} ({} in several spells, {:.0f} % of the time)", line.sensor, line.fault, 100 * line.share
        )
    return note("{} ({} from {})", line.sensor, line.fault, line.spells)

"""This module says what a faulty detector read, and what its neighbours did, for a crew to check."""

import numpy as np
import pandas as pd

from mhe_traffic.screening.state import Fault
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.readings import QUANTITIES, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import FREE_KM_H


def evidence(detector: pd.Series, spell: pd.Series, sound: pd.DataFrame, readings: Readings) -> str:
    """Return a note on the raw readings during a spell.

    Args:
        detector: its `sensor`, `link` and `position_m`.
        spell: its `fault`, `start_s` and `end_s`.
        sound: the detectors without a fault, like `detector`.
    """
    if spell.fault == Fault.SILENT:
        return "It gave no usable reading while other detectors reported."
    span_s = np.nan_to_num([spell.start_s, spell.end_s], nan=np.inf)
    during = readings[slice(*readings.time_s.searchsorted(span_s + 1e-6))].sample()
    own = during[(during.sensor == detector.sensor) & (during.link == detector.link)]
    if spell.fault == Fault.STUCK:
        return _repeats(own)
    own_values = _by_time(own)
    neighbours = {name: _by_time(during[during.sensor == name]) for name in _neighbours(detector, sound)}
    if spell.fault in (Fault.DEAD, Fault.LANE_SHORT, Fault.BIASED_COUNT):
        flows = {name: values["flow_veh_h"].mean() for name, values in neighbours.items()}
        others = _at_each("{:flow} at {}", flows) or "more nearby"
        return note("It counted {:flow} on average, against {}.", own_values["flow_veh_h"].mean(), others)
    return _speeds(own_values, neighbours, in_queues=spell.fault == Fault.BLIND)


def _neighbours(detector: pd.Series, sound: pd.DataFrame) -> list[str]:
    """Name the nearest sound detector on each side."""
    main = sound[sound["link"] == MAIN].sort_values("position_m")
    after = main["position_m"].searchsorted(detector.position_m)
    return list(main["sensor"].iloc[max(after - 1, 0) : after + 1])


def _at_each(template: str, amounts: dict[str, float]) -> list[str]:
    return [note(template, amount, name) for name, amount in amounts.items()]


def _by_time(readings: Readings) -> pd.DataFrame:
    return pd.DataFrame(readings.completed(), readings.time_s, QUANTITIES).groupby(level=0).mean()


def _repeats(own: Readings) -> str:
    values = pd.DataFrame(own.values, columns=["density", "speed", "flow"])
    values.loc[own.stalled, "speed"] = 0.0
    counts = values.melt().value_counts()
    quantity, value = counts.index[0]
    template = f"It sent a {quantity} of exactly {{:{quantity}.1}} in {{:,}} of {{:,}} readings."
    return note(template, value, counts.iloc[0], len(own))


def _speeds(own: pd.DataFrame, neighbours: dict[str, pd.DataFrame], in_queues: bool) -> str:
    """Compare the median speeds at the times when the neighbours were all queued, or else all free."""
    speeds = own["speed_km_h"].dropna()
    others = pd.DataFrame(index=speeds.index)
    for name, values in neighbours.items():
        others[name] = values["speed_km_h"].dropna().reindex(speeds.index, method="ffill")
    chosen = (others < FREE_KM_H if in_queues else others > FREE_KM_H).all(axis=1)
    if not (chosen.any() and neighbours):
        return "Earlier readings showed the fault, and none in this spell could refute it."
    medians = _at_each("{:speed} at {}", dict(others[chosen].median()))
    template = "While its neighbours were {}, in {:,} readings, its median speed was {:speed}, against {}."
    traffic = "queued" if in_queues else "free"
    return note(template, traffic, chosen.sum(), speeds[chosen].median(), medians)

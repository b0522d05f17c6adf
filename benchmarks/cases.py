"""A case's readings, split into those that an estimator is given and the values that it is scored on.

A case is a folder with road.toml and measurements.csv. With a truth.csv it is scored on the whole main line.
Otherwise every `keep`-th detector and the last are given, and the rest, less those in faulty.txt, score it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from mhe_traffic.traffic.readings import QUANTITIES, Readings


def averaged(readings: pd.DataFrame, interval_s: float) -> pd.DataFrame:
    """As a detector with a longer period would have given them: speed is the harmonic mean over vehicles."""
    timed = readings.flow_veh_h.where(readings.speed_km_h > 0)
    ends_s = np.ceil(readings.time_s / interval_s) * interval_s
    table = readings.assign(time_s=ends_s, timed=timed, present=timed / readings.speed_km_h)
    table = table.groupby(["time_s", "sensor", "link", "position_m"], as_index=False).mean()
    return table.assign(interval_s=interval_s, speed_km_h=table.pop("timed") / table.pop("present"))


def given_and_known(
    case: Path, keep: int = 2, probes: bool = False, interval_s: float | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    given = pd.read_csv(case / "measurements.csv")
    given = averaged(given, interval_s) if interval_s else given
    if (case / "truth.csv").exists():
        known = pd.read_csv(case / "truth.csv")
    else:
        places = np.unique(given.position_m[given.link == "main"])
        shown = given.position_m.isin([*places[::keep], places[-1]]) | (given.link != "main")
        faulty = (case / "faulty.txt").read_text().split() if (case / "faulty.txt").exists() else []
        given, hidden = given[shown], Readings.from_frame(given[~shown & ~given.sensor.isin(faulty)])
        known = hidden.to_frame().assign(**dict(zip(QUANTITIES, hidden.completed().T, strict=True)))
    if probes:
        given = pd.concat([given, pd.read_csv(case / "probes.csv")], ignore_index=True)
    return given, known[(known.link == "main") & (known.time_s >= given.time_s.min())]

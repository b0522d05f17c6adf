"""This module finds the loops that lie side by side, one to a lane, where no file names their station."""

import re

import pandas as pd

_NUMBERED = re.compile(r"(?i)(.+?)(?:[-_ .:/]+(?:l|ln|lane)?|l|ln|lane)[-_ ]?(\d)")
_PLACE = ["freeway", "direction", "at_m"]


def stations_of_loops(sensors: pd.DataFrame, listed: bool) -> dict[str, str]:
    """Return the name of each loop's station.

    Sensors at one place are its lanes if each has another lane's number, in a column or at the end of its
    name. In a list they are also if they share a cabinet, or are more than the two of a pair of instruments.

    Args:
        sensors: the main line's sensors with their `lanes`, a row for each `lane` that the files give them.
        listed: whether these come from a list of stations.
    """
    sensors = sensors.assign(at_m=sensors["marker_m"].fillna(sensors["position_m"]).round(1))
    sensors = sensors[sensors["at_m"].notna() & ~sensors.duplicated("sensor", keep=False)]
    stations: dict[str, str] = {}
    for _, loops in sensors[sensors.duplicated(_PLACE, keep=False)].groupby(_PLACE):
        if _are_lanes(loops, listed):
            names = sorted(loops["sensor"])
            numbered = _NUMBERED.fullmatch(names[0])
            own = numbered[1] if numbered and all(name.startswith(numbered[1]) for name in names) else ""
            is_free = own and own not in stations.values() and own not in sensors["sensor"].array
            stations |= dict.fromkeys(names, own if is_free else names[0])
    return stations


def _are_lanes(loops: pd.DataFrame, listed: bool) -> bool:
    if loops["lane"].all() and loops["lane"].is_unique:
        return True
    if (loops["lanes"] > 1).any():
        return False
    numbered = [found for found in map(_NUMBERED.fullmatch, loops["sensor"]) if found]
    if len(numbered) == len(loops) and len({found[1] for found in numbered}) == 1:
        return True
    return listed and (len(loops) > 2 or (loops["cabinet"].all() and loops["cabinet"].nunique() == 1))

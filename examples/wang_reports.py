"""Wang, Fan and Work, section 6: an outside report of the incident, as further evidence."""

from functools import cache

import pandas as pd
from studies import Finding, main
from wang_setup import PLACE_M, ROAD, START_S, listed, table, trial, usual_trial

import mhe_traffic as mt

INFLOWS, LATE_S = (4000, 6000), (30, 60, 120, 180, 240, 300)


def log(late_s):
    """A caller is 400 m out."""
    return pd.DataFrame({"time_s": [START_S + late_s], "position_m": [PLACE_M + 400]})


@cache
def reported(inflow, late_s):
    return trial("mhe", inflow, (0,), incident_log=log(late_s))


def findings(seeds):
    alone = [usual_trial("mhe", inflow, (0,)).delay_s for inflow in INFLOWS]
    helped = [reported(inflow, LATE_S[0]).delay_s for inflow in INFLOWS]
    hoax = mt.estimate(ROAD, table("readings-no-incident-6000"), incident_log=log(0)).incidents
    yield Finding(
        "Outside reports would improve detection without more false alarms",
        f"delays of {listed(alone, 0)} s become {listed(helped, 0)} s; "
        f"a false report raises {len(hoax)} alarms",
        [*(new < old for new, old in zip(helped, alone, strict=True)), hoax.empty],
    )


def draw(figure, seeds):
    axes = figure.subplots()
    for inflow in INFLOWS:
        delays_s = [reported(inflow, late_s).delay_s for late_s in LATE_S]
        (line,) = axes.plot(LATE_S, delays_s, "o-", label=f"{inflow} veh/h, dashed without a report")
        axes.axhline(usual_trial("mhe", inflow, (0,)).delay_s, color=line.get_color(), linestyle="--")
    axes.set(xlabel="delay of the report, s", ylabel="delay of the alarm, s", ylim=(0, 300))
    axes.legend()


if __name__ == "__main__":
    main()

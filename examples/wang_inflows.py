"""Wang, Fan and Work, table 2: error and delay of the alarm by inflow, with one of three lanes blocked."""

import numpy as np
from studies import Finding, main
from wang_setup import FILTERS, listed, usual_trial

INFLOWS = range(1000, 7000, 1000)


def findings(seeds):
    light = [usual_trial(name, 3000, seeds) for name in FILTERS]
    yield Finding(
        "Up to 3000 veh/h no filter notices the incident",
        f"at 3000 veh/h, {sum(np.isfinite(run.delay_s) for run in light)} of 3 do",
        [np.isnan(run.delay_s) and not run.others for run in light],
    )
    heavy = {name: [usual_trial(name, inflow, seeds) for inflow in (4000, 6000)] for name in FILTERS}
    yield Finding(
        "From 4000 veh/h every filter finds it within minutes",
        "at 4000 and 6000 veh/h: "
        + "; ".join(f"{name} {listed((run.delay_s for run in runs), 0)} s" for name, runs in heavy.items()),
        [run.delay_s <= 360 for runs in heavy.values() for run in runs],
    )
    errors = {name: runs[-1].error for name, runs in heavy.items()}
    yield Finding(
        "The EMMPF then errs far more than the others",
        "at 6000 veh/h: " + ", ".join(f"{name} {error:.1f}" for name, error in errors.items()) + " veh/km",
        errors["emmpf"] > 1.5 * min(errors.values()),
    )


def draw(figure, seeds):
    accuracy, delay = figure.subplots(1, 2, sharex=True)
    for name in (*FILTERS, "imm-pf", "mhe"):
        runs = [usual_trial(name, inflow, seeds) for inflow in INFLOWS]
        accuracy.plot(INFLOWS, [run.error for run in runs], "o-", label=name)
        delay.plot(INFLOWS, [run.delay_s for run in runs], "o-")
    accuracy.set(xlabel="inflow, veh/h", ylabel="density error, veh/km")
    delay.set(
        xlabel="inflow, veh/h", ylabel="delay of the alarm, s", ylim=0, title="all wait for the same readings"
    )
    accuracy.legend()


if __name__ == "__main__":
    main()

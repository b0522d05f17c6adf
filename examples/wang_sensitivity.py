"""Wang, Fan and Work, section 5.5: the EMMPF with a diagram 10 % off, or other transition probabilities."""

from functools import cache

from studies import Finding, main
from wang_setup import ROAD, listed, trial, usual_trial

INFLOW = 6000
# Factors on the critical and the jam density, and the probability that a mode changes within five seconds.
DIAGRAMS = (1, 1.1), (1, 0.9), (0.9, 1), (1.1, 1)
CHANGES = 1e-3, 5e-4, 1e-4, 5e-5, 1e-5


@cache
def with_diagram(critical, jam, seeds):
    diagram = ROAD.diagram.changed(
        capacity_veh_h=critical * ROAD.diagram.capacity_veh_h,  # at the same free speed
        jam_density_veh_km=jam * ROAD.diagram.jam_density_veh_km,
    )
    return trial("emmpf", INFLOW, seeds, ROAD.changed(diagram=diagram))


@cache
def with_chain(change, seeds):
    """As in the paper, an incident starts or ends with this probability in 5 s."""
    return trial("emmpf", INFLOW, seeds, between_incidents_s=5 / change, incident_lasts_s=5 / change)


def findings(seeds):
    usual, runs = usual_trial("emmpf", INFLOW, seeds), [with_diagram(*factors, seeds) for factors in DIAGRAMS]
    yield Finding(
        "A jam or critical density that is 10 % off hardly raises the error",
        f"{usual.error:.1f} veh/km becomes {listed(run.error for run in runs)}",
        [run.error < 1.1 * usual.error for run in runs],
    )
    runs = [with_chain(change, seeds) for change in CHANGES[::2]]
    errors = [run.error for run in runs]
    yield Finding(
        "The transition probabilities hardly change the error",
        f"{listed(errors)} veh/km at {listed(CHANGES[::2], 5)}",
        max(errors) < 1.1 * min(errors),
    )
    yield Finding(
        "With each of them the incident is found in its place, with no false alarm",
        f"after {listed((run.delay_s for run in runs), 0)} s; "
        f"{sum(run.others for run in runs):.0f} other alarms",
        [run.delay_s > 0 and not run.others for run in runs],
    )


def draw(figure, seeds):
    diagrams, accuracy, delay = figure.subplots(1, 3)
    labels = [
        f"jam {jam - 1:+.0%}" if jam != 1 else f"critical {critical - 1:+.0%}" for critical, jam in DIAGRAMS
    ]
    runs = [usual_trial("emmpf", INFLOW, seeds), *(with_diagram(*factors, seeds) for factors in DIAGRAMS)]
    diagrams.barh(["as measured", *labels], [run.error for run in runs])
    diagrams.set(xlabel="density error, veh/km")
    for axes, column, label in ((accuracy, "error", "density error, veh/km"), (delay, "delay_s", "delay, s")):
        axes.semilogx(CHANGES, [with_chain(change, seeds)[column] for change in CHANGES], "o-")
        axes.set(xlabel="probability of a change in 5 s", ylabel=label, ylim=(0, 1.2 * axes.get_ylim()[1]))


if __name__ == "__main__":
    main()

"""The hybrid EKF and the reduced IMMs beside the ensemble filter (figures 9 and 11)."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure
from studies import Finding, listed, main
from thai_bayen_setup import DURATION_S, day, error, model, run, straight_line

NAMES = {"own": "hybrid EKF", "EnKF": "EnKF", "adjacent": "RIMM1", "near": "RIMM2", "clustered": "RIMM3"}
ALIKE = 0.15


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    errors = {name: error(method, seeds) for method, name in NAMES.items()}
    ekf, enkf, reduced = errors["hybrid EKF"], errors["EnKF"], [errors["RIMM1"], errors["RIMM2"]]
    yield Finding(
        "The hybrid EKF estimates like an EnKF of 100 members, within 15 %",
        f"They err by {listed([ekf, enkf])} veh/km, and a straight line by {error('line', seeds):.1f}",
        abs(ekf / enkf - 1) < ALIKE,
    )
    yield Finding(
        "Adjacent modes improve on the hybrid EKF",
        f"RIMM1 and RIMM2 err by {listed(reduced)} veh/km",
        [value < ekf for value in reduced],
    )
    yield Finding(
        "Five modes from an earlier day estimate like the EnKF",
        f"RIMM3 errs by {errors['RIMM3']:.1f} veh/km",
        abs(errors["RIMM3"] / enkf - 1) < ALIKE,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    fields = {"truth": day(seeds[0]).truth, "straight line": straight_line(seeds[0])}
    fields |= {name: run(method, seeds[0]).density for method, name in NAMES.items()}
    panels, extent = (
        figure.subplots(1, len(fields), sharey=True),
        (0, DURATION_S / 60, 0, model().road.length_m),
    )
    for axes, (name, field) in zip(panels, fields.items(), strict=True):
        image = axes.imshow(
            field.T, origin="lower", aspect="auto", extent=extent, vmin=0, vmax=400, cmap="magma_r"
        )
        axes.set(title=name, xlabel="minutes")
    panels[0].set_ylabel("position, m")
    figure.colorbar(image, label="density, veh/km")


if __name__ == "__main__":
    main()

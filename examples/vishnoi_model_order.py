"""ARZ against the first-order model, by the number of sensors (the paper's section 6 asks for this)."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from studies import Array, Finding, listed, main
from vishnoi_setup import DATA, LAST, LINE, MODEL, SPREAD, Case, estimates, score, truth, tuned

import mhe_traffic as mt

# Each order runs under the EKF, with the better of the paper's diagram and one that was fitted to the road.
ROADS = MODEL.road, DATA / "ramps.toml"
ORDERS = {kind.__name__: [kind(road, time_step_s=1) for road in ROADS] for kind in (mt.ARZ, mt.CTM)}
UNITS = "density error, veh/km", "speed error, km/h"


def model_errors(case: Case, name: str, seeds: Sequence[int]) -> Array:
    """The mean absolute errors of density and speed on the main line."""
    method, models = ("EKF", ORDERS[name]) if name in ORDERS else (LINE, [MODEL])

    def run(model: mt.ARZ | mt.CTM, seed: int) -> Array:
        return estimates(case, method, tuned(case, method, model), seed, model)

    best = min(models, key=lambda model: score(case, run(model, 0), 0))
    found = [run(best, seed) - truth(case.traffic, seed)[1:] for seed in seeds]
    return np.nanmean(np.abs(found)[..., :LAST], axis=(0, 1, 3))


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    few, many = (
        np.concatenate(
            [model_errors(case, "CTM", seeds) / model_errors(case, "ARZ", seeds) for case in cases]
        )
        for cases in ([Case(traffic, SPREAD[count]) for traffic in ("free", "jam")] for count in (1, 6))
    )
    yield Finding(
        "ARZ beats the first-order model",
        f"CTM over ARZ with 5 sensors; density and speed, free and then in the jam: {listed(few, 2)}",
        few > 1,
    )
    yield Finding(
        "With enough sensors, the model's order matters less",
        f"The same with 10 sensors: {listed(many, 2)}",
        np.abs(np.log(many)) < np.abs(np.log(few)),
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    figure.set_figheight(8)
    for row, traffic in zip(figure.subplots(2, 2), ("free", "jam"), strict=True):
        for name in [*ORDERS, LINE]:
            found = np.array([model_errors(Case(traffic, cells), name, seeds) for cells in SPREAD.values()])
            for axes, values, unit in zip(row, found.T, UNITS, strict=True):
                axes.plot(4 + np.array(list(SPREAD)), values, marker="o", label=name)
                axes.set(title=traffic.title(), xlabel="sensors", ylabel=unit)
                axes.legend()


if __name__ == "__main__":
    main()

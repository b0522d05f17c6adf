"""The effect of β: how near an adjacent mode must be for RIMM2 to run it (section V-A, figure 11)."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from studies import Array, Finding, listed, main
from thai_bayen_setup import CELLS, FIGURES, LANES, error, run

CRITICAL_VEH_KM = LANES * FIGURES["capacity_veh_h"] / FIGURES["free_speed_km_h"]


def mean_modes(tolerance: float, seeds: Sequence[int]) -> float:
    return float(np.mean([run("near", seed, tolerance=tolerance).modes for seed in seeds]))


def near_critical_and_modes(seeds: Sequence[int]) -> tuple[Array, Array]:
    """At each step with β = 1: the cells within a quarter of the critical density, and the modes."""
    states, modes, _ = zip(*(run("near", seed, tolerance=1.0) for seed in seeds), strict=True)
    return (np.abs(np.concatenate(states) / CRITICAL_VEH_KM - 1) < 0.25).sum(axis=1), np.concatenate(modes)


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    tolerances = (0.25, 0.5, 1.0)
    counts = [*(mean_modes(b, seeds) for b in tolerances), np.mean([run("adjacent", s).modes for s in seeds])]
    errors = [*(error("near", seeds, tolerance=b) for b in tolerances), error("adjacent", seeds)]
    yield Finding(
        "A smaller β runs fewer modes, and n cells never run more than 2 (n + 1) adjacent ones",
        f"At β = 0.25, 0.5, 1 and ∞: {listed(counts)} modes, and errors of {listed(errors)} veh/km",
        [
            *(np.diff(counts) > 0),
            *(run("adjacent", seed).modes.max() <= 1 + 2 * (CELLS + 1) for seed in seeds),
        ],
    )
    correlation = np.corrcoef(*near_critical_and_modes(seeds))[0, 1]
    yield Finding(
        "The number of modes follows the number of cells near the critical density",
        f"Over the steps, they correlate by {correlation:.2f}",
        correlation > 0.5,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    tolerances, (left, middle, right) = (0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0), figure.subplots(1, 3)
    left.plot(tolerances, [mean_modes(b, seeds) for b in tolerances], marker="o")
    left.set(xlabel="β", ylabel="modes per step", ylim=0)
    middle.plot(
        tolerances, [error("near", seeds, tolerance=b) for b in tolerances], marker="o", label="RIMM2"
    )
    middle.axhline(error("line", seeds), color="k", linestyle=":", label="straight line")
    middle.set(xlabel="β", ylabel="density error, veh/km")
    middle.legend()
    right.scatter(*near_critical_and_modes(seeds), alpha=0.2)
    right.set(xlabel="cells near the critical density", ylabel="modes at β = 1")


if __name__ == "__main__":
    main()

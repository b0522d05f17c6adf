"""How many modes a road has, with the triangular diagram and with the others of the paper's draft."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from studies import Finding, listed, main
from thai_bayen_setup import model, run

import mhe_traffic as mt

KINDS = ("triangular", "linear-hyperbolic", "discontinuous")


def count(cells: int) -> int:
    ctm = model(cells)
    return len(mt.IMM(ctm.modes("all"), ctm.noise, ctm.prior()).step().modes)


def sampled(kind: str, seed: int) -> int:
    """How many modes the middle one of three cells is in, over random densities."""
    ctm = model(3, kind)
    densities = ctm.upper * np.random.default_rng(seed).random((200, 3)) ** 2
    filters = (mt.IMM(ctm.modes("own"), ctm.noise, mt.Prior(density, 1.0)) for density in densities)
    return len({tuple(imm.step().modes[0, 1:3]) for imm in filters})


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    counts = [count(cells) for cells in (1, 2, 5, 6)]
    yield Finding(
        "A cell has 7 modes, and each further cell multiplies them by about 2.247",
        f"1, 2, 5 and 6 cells have {listed(counts, 0)}",
        [counts[0] == 7, abs(counts[3] / counts[2] - 2.247) < 0.01],
    )
    others = [max(sampled(kind, seed) for seed in seeds) for kind in KINDS[1:]]
    yield Finding(
        "Other diagrams have the same seven modes",
        f"Random states of the linear-hyperbolic and the discontinuous diagram lie in {listed(others, 0)}",
        np.equal(others, 7),
    )
    apart = [
        max(np.abs(run("own", s, kind=kind).states - run("EKF", s, kind=kind).states).mean() for s in seeds)
        for kind in KINDS
    ]
    yield Finding(
        "The Kalman filter in the estimate's own mode is the EKF",
        f"On the three diagrams, their densities differ by {listed(apart, 2)} veh/km",
        np.less(apart, 0.05),
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    left, right = figure.subplots(1, 2)
    for kind in KINDS:
        ctm = model(1, kind)
        density = np.linspace(0, ctm.upper, 500)
        left.plot(density, ctm.output(density)[:, -1], label=kind)
    left.set(xlabel="density, veh/km", ylabel="flow, veh/h")
    right.semilogy(range(1, 8), [count(cells) for cells in range(1, 8)], "o", label="counted")
    right.semilogy([1, 7], [7, 7 * 2.247**6], "k:", label="growth by 2.247")
    right.set(xlabel="cells", ylabel="modes")
    left.legend()
    right.legend()


if __name__ == "__main__":
    main()

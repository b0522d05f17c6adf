"""Which sensors make the model observable, step by step (section 5.4)."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from studies import Array, Finding, listed, main
from vishnoi_setup import ALWAYS, LAST, MODEL, OFF_1, OFF_2, Case, record, states_of, truth

import mhe_traffic as mt

CELLS = range(1, OFF_2 + 1)
LACKING = {
    f"all but {name}": set(CELLS) - {cell}
    for name, cell in (("the last cell", LAST), ("off-ramp 1", OFF_1), ("off-ramp 2", OFF_2))
}
LAYOUTS = {**LACKING, "last cell and off-ramps": {LAST, OFF_1, OFF_2}, "those and the on-ramp": set(ALWAYS)}
TERMS = 60  # of the paper's endless sum; by then free traffic has left the road


def ranks(traffic: str, layout: str, seed: int, every_s: int) -> list[int]:
    """Of each step's Gramian, with the model linearised at the true mean state of the 25 s before."""
    states, (_, inputs) = states_of(truth(traffic, seed)), record(Case(traffic), seed)
    weights = np.outer([1, 1, 0], np.isin(CELLS, list(LAYOUTS[layout]))).ravel() / MODEL.output_scale**2
    gramians = (
        mt.gramian(MODEL, [states[step - 25 : step].mean(axis=0)] * TERMS, inputs[step], weights)
        for step in range(25, len(inputs), every_s)
    )
    return [np.linalg.matrix_rank(w * np.outer(MODEL.upper, MODEL.upper), hermitian=True) for w in gramians]


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    def some(traffic: str, layout: str) -> Array:
        return np.array([ranks(traffic, layout, seed, 35) for seed in seeds])

    highest = [some("free", layout).max() for layout in LACKING]
    yield Finding(
        "The last cell and each off-ramp need a sensor",
        f"In free traffic, without just one of them the Gramian's rank is at most {listed(highest, 0)} of 24",
        np.less(highest, MODEL.n_states),
    )
    free, jam = (some(traffic, "last cell and off-ramps").ravel() for traffic in ("free", "jam"))
    yield Finding(
        "Those three are enough at every step",
        f"The rank falls to {free.min()} in free traffic, and to {jam.min()} in the jam",
        np.r_[free, jam] == MODEL.n_states,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    for axes, traffic in zip(figure.subplots(1, 2, sharey=True), ("free", "jam"), strict=True):
        for apart, name in enumerate(LAYOUTS):
            found = np.array(ranks(traffic, name, seeds[0], 2))
            axes.step(25 + 2 * np.arange(len(found)), found + 0.07 * apart, label=name)
        axes.set(title=traffic.title(), xlabel="time, s", ylabel="rank of the Gramian")
    axes.legend()


if __name__ == "__main__":
    main()

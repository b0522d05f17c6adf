"""How much each method depends on its noise levels (sections 5.5.1 and 5.6.1)."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure
from studies import Finding, listed, main
from vishnoi_setup import PAPERS_METHODS, TRIES, Case, Levels, error, plot


def by_levels(traffic: str, seeds: Sequence[int], tries: Sequence[Levels] = TRIES) -> pd.DataFrame:
    lines = {levels: {m: error(Case(traffic), m, seeds, levels) for m in PAPERS_METHODS} for levels in tries}
    return pd.DataFrame(lines.values(), index=[f"{process}\n{reading}" for process, reading in lines])


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    table = by_levels("free", seeds, TRIES[2:])  # those that trust the readings, which are good
    loss = table.max() / table.min()
    yield Finding(
        "MHE needs less tuning than any filter",
        f"The worst of three tunings over the best: EKF, UKF, EnKF and MHE {listed(loss, 2)}",
        loss.drop("MHE") > loss["MHE"] + 0.03,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    for axes, traffic in zip(figure.subplots(1, 2), ("free", "jam"), strict=True):
        plot(axes, by_levels(traffic, seeds), traffic.title(), "a step's error and a reading's, of the range")


if __name__ == "__main__":
    main()

"""The error by where three sensors stand, in free traffic and in a jam (tables 4 and 5)."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure
from studies import Finding, listed, main
from vishnoi_setup import LINE, METHODS, MHE_AT_LAST, PAPERS_METHODS, Case, errors, plot

MIDDLE = "4, 5, 6"
LAYOUTS = {"1, 2, 3": (1, 2, 3), MIDDLE: (4, 5, 6), "6, 7, 8": (6, 7, 8)}


def by_layout(traffic: str, seeds: Sequence[int], methods: Sequence[str] = METHODS) -> pd.DataFrame:
    cases = [Case(traffic, cells) for cells in LAYOUTS.values()]
    return errors(cases, seeds, methods).set_axis(list(LAYOUTS))


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    calm, queued = (by_layout(traffic, seeds, PAPERS_METHODS).mean(axis=1) for traffic in ("free", "jam"))
    yield Finding(
        "In free traffic, the middle of the road is the best place for sensors",
        f"At the start, middle and end, the four methods' mean is {listed(calm)}",
        calm.drop(MIDDLE) > calm[MIDDLE],
    )
    yield Finding(
        "In a jam, the middle is better than either end by over 15 %",
        f"At the start, middle and end, the four methods' mean is {listed(queued, 0)}",
        queued.drop(MIDDLE) > 1.15 * queued[MIDDLE],
    )
    jam = by_layout("jam", seeds)
    filters, line = jam[["EKF", "UKF", "EnKF"]].min(axis=1), listed(jam[LINE], 0)
    yield Finding(
        "MHE is best in a jam",
        f"MHE {listed(jam['MHE'], 0)}; the best filter {listed(filters, 0)}; a straight line {line}",
        jam["MHE"] < filters,
    )
    yield Finding(
        "Linearised at its last estimate, not at the window's mean, MHE is within 15 % of the best",
        f"MHE {listed(jam[MHE_AT_LAST], 0)}",
        jam[MHE_AT_LAST] < 1.15 * filters,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    for axes, traffic in zip(figure.subplots(1, 2), ("free", "jam"), strict=True):
        plot(axes, by_layout(traffic, seeds), traffic.title(), "cells with a sensor, besides the last")


if __name__ == "__main__":
    main()

"""The error by where three sensors stand, in free traffic and in a jam (tables 4 and 5)."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure
from studies import Finding, listed, main
from vishnoi_setup import LINE, METHODS, MHE_AT_LAST, PAPERS_METHODS, Case, errors, plot

LAYOUTS = {"1, 2, 3": (1, 2, 3), "4, 5, 6": (4, 5, 6), "6, 7, 8": (6, 7, 8)}


def by_layout(traffic: str, seeds: Sequence[int], methods: Sequence[str] = METHODS) -> pd.DataFrame:
    cases = [Case(traffic, cells) for cells in LAYOUTS.values()]
    return errors(cases, seeds, methods).set_axis(list(LAYOUTS))


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    ranges = {}
    for traffic, where, digits in (("free", "In free traffic", 1), ("jam", "In a jam", 0)):
        mean = by_layout(traffic, seeds, PAPERS_METHODS).mean(axis=1)
        ranges[traffic] = mean.max() / mean.min()
        yield Finding(
            f"{where}, the middle of the road is the best place for sensors",
            f"At the start, middle and end, the four methods' mean is {listed(mean, digits)}",
            mean.idxmin() == "4, 5, 6",
        )
    yield Finding(
        "The place matters more in a jam",
        f"The worst layout over the best, in free traffic and in the jam: {listed(ranges.values(), 2)}",
        ranges["jam"] > ranges["free"],
    )
    jam = by_layout("jam", seeds)
    filters, line = jam[["EKF", "UKF", "EnKF"]].min(axis=1), listed(jam[LINE], 0)
    yield Finding(
        "MHE is best in a jam",
        f"MHE {listed(jam['MHE'], 0)}; the best filter {listed(filters, 0)}; a straight line {line}",
        jam["MHE"] < filters,
    )
    yield Finding(
        "The same, with MHE linearised at its last estimate and not at the window's mean",
        f"MHE {listed(jam[MHE_AT_LAST], 0)}",
        jam[MHE_AT_LAST] < filters,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    for axes, traffic in zip(figure.subplots(1, 2), ("free", "jam"), strict=True):
        plot(axes, by_layout(traffic, seeds), traffic.title(), "cells with a sensor, besides the last")


if __name__ == "__main__":
    main()

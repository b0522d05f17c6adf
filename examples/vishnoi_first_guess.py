"""The error by how wrong the first guess is (figures 7 and 8)."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from studies import Finding, listed, main
from vishnoi_setup import MODEL, PAPERS_METHODS, Case, estimates, plot, score, tuned

SETTLING_S = 90


def by_distance(distances: Sequence[float], seeds: Sequence[int], skipped_s: int) -> pd.DataFrame:
    """Nobody knows how wrong a guess is, so all run with the tuning of a right one."""

    def error(case: Case, method: str) -> float:
        levels = tuned(Case("free"), method)
        return float(
            np.mean([score(case, estimates(case, method, levels, s, MODEL), s, skipped_s) for s in seeds])
        )

    cases = {off: Case("free", guess_off=off) for off in distances}
    return pd.DataFrame({m: {off: error(case, m) for off, case in cases.items()} for m in PAPERS_METHODS})


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    whole, late = (by_distance((0, 2, 5), seeds, skipped_s) for skipped_s in (0, SETTLING_S))
    growth, kept = (whole - whole.loc[0]).iloc[1:], (late / late.loc[0]).iloc[1:]
    yield Finding(
        "A worse first guess gives a greater error",
        f"The EKF, from 0, 2 and 5 standard deviations off: {listed(whole['EKF'])}",
        whole.diff().iloc[1:] > 0,
    )
    yield Finding(
        "The EKF suffers least from a wrong first guess",
        f"From 5 off, the errors of EKF, UKF, EnKF and MHE grow by {listed(growth.loc[5])}",
        growth.idxmin(axis=1) == "EKF",
    )
    yield Finding(
        "After 90 s the first guess no longer matters",
        f"From 2 and 5 off, the errors after 90 s are at most {listed(kept.max(axis=1), 2)} times as great",
        kept < 1.05,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    for axes, skipped_s in zip(figure.subplots(1, 2), (0, SETTLING_S), strict=True):
        table = by_distance((0, 1, 2, 3, 5, 7, 10), seeds, skipped_s)
        plot(axes, table, f"Scored from {skipped_s} s on", "each state's first error, in standard deviations")


if __name__ == "__main__":
    main()

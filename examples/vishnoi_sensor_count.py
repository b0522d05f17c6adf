"""The error by the number of fixed sensors and of connected vehicles (figures 4, 9 and 11)."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure
from studies import Finding, listed, main
from vishnoi_setup import PAPERS_METHODS, SPREAD, Case, errors, plot


def fixed(traffic: str, counts: Sequence[int]) -> list[Case]:
    return [Case(traffic, SPREAD[count]) for count in counts]


def moving(traffic: str, counts: Sequence[int]) -> list[Case]:
    return [Case(traffic, (), vehicles=count) for count in counts]


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    free = errors(fixed("free", (1, 3, 8)), seeds, PAPERS_METHODS)
    yield Finding(
        "More sensors lower every method's error",
        f"With 5, 7 and 12 sensors: MHE {listed(free['MHE'])}, EnKF {listed(free['EnKF'])}",
        free.diff().iloc[1:] < 0,
    )
    leaders = free[["EKF", "MHE"]].max(axis=1)
    yield Finding(
        "EKF and MHE beat UKF and EnKF, by over 10 %",
        f"With 7 sensors: EKF, UKF, EnKF and MHE {listed(free.iloc[1])}",
        [1.1 * leaders < free["UKF"], 1.1 * leaders < free["EnKF"]],
    )
    free_loss, jam_loss = (
        (
            errors(moving(traffic, [3]), seeds, PAPERS_METHODS)
            / errors(fixed(traffic, [3]), seeds, PAPERS_METHODS)
        )
        for traffic in ("free", "jam")
    )
    yield Finding(
        "In free traffic, fixed sensors beat as many connected vehicles",
        f"Three vehicles over three sensors: {listed(free_loss.iloc[0], 2)}",
        free_loss > 1,
    )
    yield Finding(
        "In a jam, connected vehicles come closer to fixed sensors",
        f"Three vehicles over three sensors: {listed(jam_loss.iloc[0], 2)}",
        jam_loss < free_loss,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    counts = [1, 2, 3, 4, 6, 8]
    figure.set_figheight(8)
    for row, traffic in zip(figure.subplots(2, 2, sharey="row"), ("free", "jam"), strict=True):
        for axes, (kind, cases) in zip(
            row, {"fixed sensors": fixed, "vehicles": moving}.items(), strict=True
        ):
            table = errors(cases(traffic, counts), seeds).set_axis(counts)
            plot(axes, table, f"{traffic.title()}, {kind}", f"{kind} besides the last cell's and the ramps'")


if __name__ == "__main__":
    main()

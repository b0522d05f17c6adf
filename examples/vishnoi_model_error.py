"""MHE with and without its term for the model's error (section 4.1.5)."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure
from studies import Finding, main
from vishnoi_setup import Case, errors

METHODS = ["MHE", "MHE with an exact model"]


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    with_term, without = errors([Case("free")], seeds, METHODS).iloc[0]
    yield Finding(
        "MHE needs its term for the model's error",
        f"In free traffic it errs by {with_term:.1f} with it, and by {without:.1f} without",
        without > 1.1 * with_term,
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    table = errors([Case("free"), Case("jam")], seeds, METHODS).set_axis(["Free", "Jam"])
    table.div(table["MHE"], axis=0).plot.bar(ax=figure.subplots(), rot=0, ylabel="error over MHE's")


if __name__ == "__main__":
    main()

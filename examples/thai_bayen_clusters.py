"""How likely a day's readings are, by the number of clusters taken from an earlier day (figure 10)."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from studies import Finding, listed, main
from thai_bayen_setup import day, error, run


def log_likelihood(method: str, seeds: Sequence[int], **settings: int) -> float:
    """Per reading."""
    return float(
        np.mean([run(method, s, **settings).log_likelihood / np.isfinite(day(s).read).sum() for s in seeds])
    )


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    one, five, twelve = curve = [log_likelihood("clustered", seeds, clusters=count) for count in (1, 5, 12)]
    own = log_likelihood("own", seeds)
    yield Finding(
        "The likelihood rises up to about five clusters, and then levels off",
        f"Its log per reading is {listed(curve)} with 1, 5 and 12; the hybrid EKF has {own:.1f}",
        [five > one, twelve - five < 0.2 * (five - one)],
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    counts = (1, 2, 3, 5, 8, 12, 20)
    measures = {"log-likelihood per reading": log_likelihood, "density error, veh/km": error}
    for axes, (label, measure) in zip(figure.subplots(1, 2), measures.items(), strict=True):
        axes.plot(
            counts, [measure("clustered", seeds, clusters=k) for k in counts], marker="o", label="RIMM3"
        )
        axes.axhline(measure("own", seeds), color="k", linestyle=":", label="hybrid EKF")
        axes.set(xlabel="clusters", ylabel=label, xticks=counts)
        axes.legend()


if __name__ == "__main__":
    main()

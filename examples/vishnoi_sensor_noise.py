"""The error by the sensors' noise (figure 10)."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure
from studies import Finding, listed, main
from vishnoi_setup import MODEL, Case, error, errors, plot, tuned

FILTERS = ["EKF", "UKF", "EnKF"]


def with_known_noise(noises: Sequence[float], seeds: Sequence[int]) -> pd.DataFrame:
    """The filters keep their process noise and get R = σ². MHE keeps its weights."""

    def of(method: str, noise: float) -> float:
        process, reading = tuned(Case("free"), method)
        known = reading if method == "MHE" else tuple(noise / MODEL.output_scale)
        return error(Case("free", noise=noise), method, seeds, (process, known))

    return pd.DataFrame({method: {n: of(method, n) for n in noises} for method in [*FILTERS, "MHE"]})


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    known = with_known_noise([10.0], seeds).iloc[0]
    yield Finding(
        "With R = σ², the filters are far worse than MHE",
        f"At σ = 10 veh/km and km/h: EKF, UKF, EnKF and MHE {listed(known)}",
        known[FILTERS] > 1.1 * known["MHE"],
    )
    best = errors([Case("free", noise=10.0)], seeds, ["EKF", "MHE"]).iloc[0]
    yield Finding(
        "With R tuned, the EKF does about as well as MHE",
        f"At σ = 10, both tuned: {listed(best)}",
        best.max() < 1.1 * best.min(),
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    noises, across, (left, right) = (
        [0.1, 1.0, 3.0, 10.0, 20.0],
        "σ, veh/km and km/h",
        figure.subplots(1, 2, sharey=True),
    )
    plot(left, with_known_noise(noises, seeds), "R = σ², and one set of weights for MHE", across)
    plot(right, errors([Case("free", noise=n) for n in noises], seeds).set_axis(noises), "Tuned", across)


if __name__ == "__main__":
    main()

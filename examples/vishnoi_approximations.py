"""The error of each approximation by the gap between operating points (table 2).

The model takes one step from a point of its own run. From there it and each approximation run side by side.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import accumulate

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from studies import Array, Finding, listed, main
from vishnoi_setup import MODEL, Case, record, states_of, truth

import mhe_traffic as mt

GAPS = (1, 2, 5, 10)
TAYLOR = {order: mt.Taylor(MODEL, order) for order in (1, 2, 3)}


def iterated(step: Callable[[Array], Array], x: Array) -> list[Array]:
    return [x := step(x) for _ in range(max(GAPS))]


def runs_from(point: Array, u: Array) -> Iterator[tuple[str, list[Array]]]:
    start = MODEL.step(point, u)
    yield "model", iterated(lambda x: MODEL.step(x, u), start)
    for order, taylor in TAYLOR.items():
        polynomial = taylor.around(point, u)
        yield f"Taylor {order}", iterated(lambda x, step=polynomial: MODEL.clip(step(x)), start)
        if order > 1:
            lifted = mt.Carleman(polynomial)
            run = iterated(lifted.A.dot, lifted.lift(start))
            yield f"Carleman {order}", [MODEL.clip(lifted.state(z)) for z in run]


@cache
def nrmse(seed: int) -> pd.DataFrame:
    """One line per gap, and one column per approximation."""
    _, inputs = record(Case("free"), seed)
    points = np.array(list(accumulate(inputs, MODEL.step, initial=states_of(truth("free", seed))[0])))
    found = [dict(runs_from(points[step], inputs[step])) for step in range(5, len(inputs), 20)]
    runs = {name: np.array([runs[name] for runs in found]) for name in found[0]}
    exact = runs.pop("model")
    squares = {name: ((run - exact) / points.std(axis=0)) ** 2 for name, run in runs.items()}
    return pd.DataFrame(
        {
            name: {gap: np.sqrt(part[:, :gap].mean(axis=(0, 1))).sum() for gap in GAPS}
            for name, part in squares.items()
        }
    )


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    table = sum(map(nrmse, seeds)) / len(seeds)
    first, taylor = table["Taylor 1"], table.filter(like="Taylor")
    yield Finding(
        "First order is close, and errs more as the operating point ages",
        f"After 1, 2, 5 and 10 steps: {listed(first, 2)}; the paper has 0.07, 0.23, 1.01 and 2.70",
        [first.is_monotonic_increasing, first[10] < 2.7],
    )
    yield Finding(
        "Each higher Taylor order errs less",
        f"Orders 1 to 3: {listed(taylor.loc[1], 4)} after 1 step, and {listed(taylor.loc[10], 2)} after 10",
        taylor.diff(axis=1).iloc[:, 1:] < 0,
    )
    carleman = table.loc[1, ["Carleman 2", "Carleman 3"]]
    yield Finding(
        "At short gaps, Carleman errs more than first order",
        f"After 1 step: {listed(carleman, 3)} against {first[1]:.3f}, lifted anew at each operating point",
        carleman > first[1],
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    table = sum(map(nrmse, seeds)) / len(seeds)
    table.plot(
        ax=figure.subplots(), logy=True, marker="o", xlabel="steps since the operating point", ylabel="NRMSE"
    )


if __name__ == "__main__":
    main()

"""The error of each approximation by the gap between operating points (section 5.3, table 2).

The model takes one step from an operating point. From there it and each approximation run side by side,
under one input.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate

import numpy as np
from vishnoi_setup import MODEL, show, traffic

import mhe_traffic as mt
from mhe_traffic.core.arrays import Array
from mhe_traffic.results.metrics import nrmse

GAPS, LONGEST = (1, 2, 5, 10), 10
TAYLOR = {order: mt.Taylor(MODEL, order) for order in (1, 2, 3)}


def iterated(step: Callable[[Array], Array], x: Array) -> list[Array]:
    return [x := step(x) for _ in range(LONGEST)]


def runs_from(point: Array, u: Array) -> Iterator[tuple[str, list[Array]]]:
    start = MODEL.step(point, u)
    yield "model", iterated(lambda x: MODEL.step(x, u), start)
    for order, taylor in TAYLOR.items():
        polynomial = taylor.around(point, u)
        yield f"Taylor {order}", iterated(lambda x, step=polynomial: MODEL.clip(step(x)), start)
        if order > 1:
            lifted = mt.Carleman(polynomial)
            yield (
                f"Carleman {order}",
                [MODEL.clip(lifted.state(z)) for z in iterated(lifted.A.dot, lifted.lift(start))],
            )


case = traffic("free")
inputs = [u for _, u in case.record([])]
own_run = list(accumulate(inputs, MODEL.step, initial=case.states[0]))
for where, points in (
    ("the model's own run", own_run),
    ("the true traffic, with its empty cells", case.states),
):
    found = [
        dict(runs_from(points[step], inputs[step])) for step in range(LONGEST // 2, len(inputs), LONGEST)
    ]
    runs = {name: {gap: np.concatenate([f[name][:gap] for f in found]) for gap in GAPS} for name in found[0]}
    exact = runs.pop("model")
    lines = {name: {f"gap {gap}": nrmse(run[gap], exact[gap]) for gap in GAPS} for name, run in runs.items()}
    show(f"NRMSE against the nonlinear model, around {where}", lines, "{:.3f}")

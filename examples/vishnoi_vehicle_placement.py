"""Placing fixed sensors where connected vehicles report too (the paper's section 6 asks for this).

Two vehicles report on half of the road. `mt.sensors` proposes two sensors, with and without their reports.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import pandas as pd
from matplotlib.figure import Figure
from studies import Finding, listed, main
from vishnoi_setup import ALWAYS, LAST, MODEL, Case, error, record

import mhe_traffic as mt

ROUTES = {"first half": (1, 2, 3, 4), "second half": (5, 6, 7, 8)}


def readings(case: Case) -> pd.DataFrame:
    """Every fourth second of a day that is not scored, in the form of a readings file."""
    fields, lines = record(case, 0)[0].reshape(-1, 3, len(MODEL.cells)), []
    for step in range(4, len(fields), 4):
        vehicles = {f"vehicle {number}": cell for number, cell in enumerate(case.with_vehicles(step))}
        for sensor, cell in ({f"detector {cell}": cell for cell in ALWAYS} | vehicles).items():
            link, _, position_m = MODEL.cells.iloc[cell - 1]
            lines.append((step, sensor, link, position_m, 0, *fields[step - 1, :2, cell - 1]))
    columns = ["time_s", "sensor", "link", "position_m", "interval_s", "density_veh_km", "speed_km_h"]
    return pd.DataFrame(lines, columns=columns)


@cache
def proposed(case: Case) -> tuple[int, ...]:
    places_m = MODEL.cells["position_m"][: LAST - 1].tolist()
    survey = mt.sensors(MODEL.road, readings(case), add=2, candidates=places_m)
    return tuple(sorted(places_m.index(place_m) + 1 for place_m in survey.proposed["position_m"]))


def by_route(seeds: Sequence[int]) -> pd.DataFrame:
    lines = {}
    for name, route in ROUTES.items():
        case = Case("free", (), vehicles=2, route=route)
        layouts = {"counting them": proposed(case), "ignoring them": proposed(Case("free", ()))}
        lines[name] = {how: error(case._replace(fixed=cells), "EKF", seeds) for how, cells in layouts.items()}
    return pd.DataFrame(lines).T


def findings(seeds: Sequence[int]) -> Iterator[Finding]:
    counting, ignoring = by_route(seeds).to_numpy().T
    yield Finding(
        "Placement should count the connected vehicles",
        f"With vehicles on the first or second half, the EKF errs by {listed(counting)} if they are counted, "
        f"and by {listed(ignoring)} if not",
        [*(counting <= ignoring), counting.sum() < ignoring.sum()],  # both may propose the same cells
    )


def draw(figure: Figure, seeds: Sequence[int]) -> None:
    by_route(seeds).plot.bar(ax=figure.subplots(), rot=0, xlabel="where the vehicles report", ylabel="NRMSE")


if __name__ == "__main__":
    main()

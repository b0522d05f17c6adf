"""The time per step of the four estimators of Vishnoi et al. (2022) on their road: the paper's table 3."""

import sys
from importlib import import_module
from pathlib import Path

from timing import cpu_seconds, print_table

sys.path.append(str(Path(__file__).parent.parent / "examples"))
setup = import_module("vishnoi_setup")
PAPER_MS = {"EKF": 2, "UKF": 6, "EnKF": 16, "MHE": 75}


def step_ms(method: str) -> float:
    case = setup.Case("free")
    levels, uncached = setup.tuned(case, method), setup.estimates.__wrapped__
    return 1e3 * cpu_seconds(lambda: uncached(case, method, levels, 1, setup.MODEL), 3) / 200


if __name__ == "__main__":
    ms = {method: step_ms(method) for method in PAPER_MS}
    lines = [
        [name, ms[name], ms[name] / ms["EKF"], paper / PAPER_MS["EKF"]] for name, paper in PAPER_MS.items()
    ]
    print_table(["Method", "ms", "Over the EKF", "In the paper"], lines)

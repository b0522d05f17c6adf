"""The time per step (section 5.6.1, table 3)."""

from time import process_time
from timeit import repeat

from vishnoi_setup import ALWAYS, LEVELS, SPREAD, run, show, traffic

case = traffic("free")
record, ms = case.record([*ALWAYS, *SPREAD[7]]), {}
for method in LEVELS:
    seconds = repeat(lambda m=method: run(case.estimator(m), record), timer=process_time, repeat=3, number=1)
    ms[method] = 1000 * min(seconds) / len(record)
show("CPU time per step", {"ms": ms, "over the EKF's": {m: t / ms["EKF"] for m, t in ms.items()}}, "{:.2f}")

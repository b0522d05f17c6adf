"""The error by the number of fixed sensors, in free traffic (section 5.6.1, figure 4)."""

from vishnoi_setup import ALWAYS, OUTLETS, SPREAD, show, traffic

case = traffic("free")
layouts = {3: OUTLETS, **{count: (*ALWAYS, *cells) for count, cells in SPREAD.items()}}
show("NRMSE by the number of sensors", {n: case.errors(case.record(cells)) for n, cells in layouts.items()})

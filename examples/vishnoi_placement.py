"""The error by where the sensors stand, in free traffic (section 5.6.2, table 4)."""

from vishnoi_setup import ALWAYS, show, traffic

case, layouts = traffic("free"), [[1], [5], [8], [1, 2, 3], [4, 5, 6], [6, 7, 8]]
lines = {str(cells): case.errors(case.record([*ALWAYS, *cells])) for cells in layouts}
show("NRMSE by the cells with a sensor, besides the last cell and the ramps", lines)

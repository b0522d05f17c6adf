"""The error by where the sensors stand, with a jam that starts in cell 8 (section 5.6.6, table 5)."""

from vishnoi_setup import ALWAYS, show, traffic

case, layouts = traffic("jam"), [[1, 2, 3], [4, 5, 6], [6, 7, 8]]
lines = {str(cells): case.errors(case.record([*ALWAYS, *cells])) for cells in layouts}
show("SRMSE by the cells with a sensor, besides the last cell and the ramps", lines, "{:.0f}")

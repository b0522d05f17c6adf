"""The error by the sensors' noise (section 5.6.5, figure 10)."""

from vishnoi_setup import ALWAYS, LEVELS, ROAD, SPREAD, run, show, traffic

case, tuned, told = traffic("free"), {}, {}
for noise in (0.1, 1, 3, 10, 20):
    record = case.record([*ALWAYS, *SPREAD[7]], noise)
    tuned[noise] = case.errors(record)
    told[noise] = {
        method: case.error(run(case.estimator(method, levels=(process, noise / ROAD.output_scale)), record))
        for method, (process, _) in LEVELS.items()
        if method != "classic MHE"  # it has one weight for all readings
    }
show("NRMSE by the noise in veh/km and km/h, with one tuning for all", tuned)
show("The same, with R set to the noise's variance", told)

"""CPU time to write the estimate file of a week, beside pandas."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import mhe_traffic as mt

DEMO_DATA = Path(mt.__file__).with_name("demo_data")


def repeated(result: mt.Result, days: int, every_s: float) -> mt.Result:
    """The same traffic over and over, with noise so that no value comes twice."""
    rows, rng = np.arange(int(days * 86_400 / every_s)), np.random.default_rng(0)
    names = "density_veh_km", "speed_km_h", "flow_veh_h", "density_std_veh_km", "speed_std_km_h"
    fields = {name: getattr(result, name)[rows % len(result.time_s)] for name in names}
    noisy = {name: field * rng.uniform(0.95, 1.05, field.shape) for name, field in fields.items()}
    return replace(result, every_s=every_s, time_s=every_s * (rows + 1), layers={}, **noisy)


week = repeated(mt.estimate(DEMO_DATA / "road.toml", DEMO_DATA / "detectors.csv", method="ekf"), 7, 30)
with tempfile.TemporaryDirectory() as folder:
    writers = {
        "mhe-traffic": week.save,
        "pandas": lambda path: week.to_frame().round(3).to_csv(path, index=False, lineterminator="\n"),
    }
    seconds = dict.fromkeys(writers, np.inf)
    for name in [*writers] * 2:
        started_s = time.process_time()
        writers[name](Path(folder, f"{name}.csv"))
        seconds[name] = min(seconds[name], time.process_time() - started_s)
    assert len({path.read_bytes() for path in Path(folder).iterdir()}) == 1
print(f"{week.speed_km_h.size:,} lines")
for name, spent_s in seconds.items():
    print(f"{name:<12}{spent_s:6.2f} s, {spent_s / seconds['pandas']:.2f} of pandas")

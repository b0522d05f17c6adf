"""Fills in a dead detector from five earlier days, and draws it beside what it would have read."""

import matplotlib.pyplot as plt
import numpy as np

import mhe_traffic as mt

road = {"section": [{"length_m": 8000, "lanes": 3}]}
*earlier, today = (mt.simulate(road, duration_s=3 * 3600, every_s=300, seed=day).readings for day in range(6))
dead = today.sensor == today.sensor.unique()[3]
real = today[dead]

filled = mt.estimate(road, today[~dead], history=earlier).filled().query("filled")
line = mt.estimate(road, today[~dead], method="interpolate")
site = np.abs(line.cells.position_m - real.position_m.iloc[0]).argmin()
guesses = {"filled in": filled.speed_km_h.to_numpy(), "straight line": line.speed_km_h[:, site]}

hours = real.time_s / 3600
plt.fill_between(hours, *(guesses["filled in"] + k * filled.speed_std_km_h for k in (-1.96, 1.96)), alpha=0.2)
for name, speed_km_h in guesses.items():
    print(f"{name}: errs by {np.abs(speed_km_h - real.speed_km_h).mean():.1f} km/h")
    plt.plot(hours, speed_km_h, label=name)
plt.plot(hours, real.speed_km_h, "k.", label="what it would have read")
plt.gca().set(xlabel="hours", ylabel="speed, km/h")
plt.legend()
plt.savefig("dead_detector.png")

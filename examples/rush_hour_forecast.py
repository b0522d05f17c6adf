"""Forecasts a simulated rush hour from five earlier days, and draws it beside what then happened."""

import matplotlib.pyplot as plt

import mhe_traffic as mt

AHEAD_S = 900
road = {"section": [{"length_m": 8000, "lanes": 3}]}
*earlier, today = (mt.simulate(road, duration_s=3 * 3600, every_s=60, seed=day) for day in range(6))

result = mt.estimate(road, today.readings, history=[day.readings for day in earlier], ahead_s=AHEAD_S)
print(result.forecast_errors().round(2).to_string(index=False))
forecast = result.forecast().eval("due_s = time_s + ahead_s").query(f"due_s <= {result.time_s[-1]}")
truth = today.truth.assign(due_s=today.truth.time_s).query(f"due_s >= {forecast.due_s.min()}")

figure, axes = plt.subplot_mosaic("ab;cd", figsize=(11, 7), layout="constrained")
for key, title, table in ("a", "Forecast, 15 minutes before", forecast), ("b", "What happened", truth):
    speeds = table.pivot_table(index="position_m", columns="due_s", values="speed_km_h")
    mesh = axes[key].pcolormesh(speeds.columns / 60, speeds.index / 1000, speeds, vmin=0, vmax=120)
    axes[key].set(title=title, xlabel="minutes", ylabel="km")
figure.colorbar(mesh, label="speed, km/h")

middle = truth.cell.max() // 2
there, real = forecast[forecast.cell == middle], truth[truth.cell == middle]
band = (there.speed_km_h + stds * there.speed_std_km_h for stds in (-1.96, 1.96))
axes["c"].fill_between(there.due_s / 60, *band, alpha=0.2, label="95 % band")
axes["c"].plot(there.due_s / 60, there.speed_km_h, label="forecast")
axes["c"].plot(real.due_s / 60, real.speed_km_h, "k", label="what happened")
axes["c"].set(
    title=f"Speed at {there.position_m.iloc[0] / 1000:.1f} km", xlabel="minutes", ylabel="km/h", ylim=0
)

trips = result.travel_time()
axes["d"].plot(there.time_s / 60, there.travel_time_s / 60, label="forecast on leaving")
axes["d"].plot(trips.time_s / 60, trips.travel_time_s / 60, "k", label="estimated afterwards")
axes["d"].set(title="Travel time", xlabel="minutes, at departure", ylabel="minutes", ylim=0)
axes["c"].legend(loc="upper center", ncols=3)
axes["d"].legend()
figure.savefig("rush_hour_forecast.png")

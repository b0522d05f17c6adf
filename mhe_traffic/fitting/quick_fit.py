"""This module fills in what a road file leaves out, from simple statistics of the readings."""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from mhe_traffic.core.arrays import Array
from mhe_traffic.fitting.wave_speed import fit_wave_speed_km_h
from mhe_traffic.traffic.diagrams import Diagram, Smulders
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, FLOW, Readings, usual_interval_s
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Ramp, Road, Section
from mhe_traffic.traffic.time_steps import step_of
from mhe_traffic.traffic.tuning import (
    CRAWLING_KM_H,
    DIAGRAM_FIT_QUEUED_SHARE,
    FITTED_CRITICAL_SPEED_SHARE,
    FREE_FLOW_QUANTILE,
    FREE_SHARE,
    LIGHT_KM_H,
    LIGHT_MOVING_KM_H,
    LIGHT_VEH_KM,
    SUSTAINED_S,
    USUAL_WAVE_KM_H,
)

_FULLY_USED_LANE_M = 4000.0
# A step in flow between stations is partly their miscounting, so only this share is put on the ramps.
_RAMP_SHARE_OF_STEP = 0.5
_ENOUGH_READINGS = 10
_MOST_RUNS = 50


def usable_lanes(sections: tuple[Section, ...], index: int) -> float:
    """Return the effective number of lanes of the section at `index`.

    Through traffic hardly fills a lane that soon ends, so a short extra lane counts only in part.
    """
    usable = 0.0
    for lane in range(1, sections[index].lanes + 1):
        first = last = index
        while first > 0 and sections[first - 1].lanes >= lane:
            first -= 1
        while last < len(sections) - 1 and sections[last + 1].lanes >= lane:
            last += 1
        length_m = sum(section.length_m for section in sections[first : last + 1])
        whole_road = first == 0 and last == len(sections) - 1
        usable += 1.0 if whole_road else min(length_m / _FULLY_USED_LANE_M, 1.0) ** 2
    return round(usable, 2)


def fit_diagram(stated: Diagram, per_lane: Array, wave_km_h: float, carried_veh_h: float) -> Diagram:
    """Return `stated` with its missing parameters fitted.

    Args:
        per_lane: (readings, 3) density, speed and flow of one lane, in veh/km, km/h and veh/h.
        wave_km_h: the speed at which waves run upstream in a queue.
        carried_veh_h: a flow that one lane has kept up. The capacity is at least this.
    """
    given = stated.given()
    usual = Smulders()
    flow = per_lane[:, FLOW]
    free_km_h = given.get("free_speed_km_h") or measured_free_speed_km_h(per_lane) or usual.free_speed_km_h
    critical_km_h = given.get("critical_speed_km_h", FITTED_CRITICAL_SPEED_SHARE * free_km_h)
    if "critical_speed_km_h" not in type(stated).model_fields:
        critical_km_h = free_km_h
    jam = measured_jam_density_veh_km(per_lane, free_km_h, wave_km_h) or usual.jam_density_veh_km
    jam_per_capacity = 1 / wave_km_h + 1 / critical_km_h
    if np.isfinite(flow).sum() >= _ENOUGH_READINGS:
        jam = max(jam, max(np.nanquantile(flow, 0.9), carried_veh_h) * jam_per_capacity)
    fitted = {
        "free_speed_km_h": free_km_h,
        "critical_speed_km_h": critical_km_h,
        "jam_density_veh_km": jam,
        "capacity_veh_h": given.get("jam_density_veh_km", jam) / jam_per_capacity,
    }
    fitted = {name: round(float(value), 1) for name, value in fitted.items()}
    chosen = fitted | given
    return stated.changed(**{name: chosen.get(name, value) for name, value in stated})


def measured_free_speed_km_h(per_lane: Array) -> float | None:
    """Return the median speed of light traffic, or None if there is too little. Rows are in time order."""
    density, speed, _ = per_lane.T
    is_thin = (speed > LIGHT_MOVING_KM_H) & (density < LIGHT_VEH_KM)
    light = speed[np.where(np.isnan(density), speed > LIGHT_KM_H, is_thin)]
    if len(light) >= _ENOUGH_READINGS:
        # Snow or fog may slow most of a record. Its fastest run of readings shows what is clear weather.
        runs = np.array_split(light, np.clip(len(light) // _ENOUGH_READINGS, 1, _MOST_RUNS))
        clear_km_h = max(np.median(run) for run in runs)
        return float(np.median(light[light > FREE_SHARE * clear_km_h]))
    # Speeds alone can still show a slow road to be free: in a queue they would scatter.
    alone = speed[np.isnan(density) & np.isfinite(speed)]
    if len(alone) >= _ENOUGH_READINGS:
        median_km_h, high_km_h = np.quantile(alone, [0.5, FREE_FLOW_QUANTILE])
        if median_km_h > max(CRAWLING_KM_H, FREE_SHARE * high_km_h):
            return float(median_km_h)
    return None


def measured_jam_density_veh_km(per_lane: Array, free_km_h: float, wave_km_h: float) -> float | None:
    """Return where the congested branch through the queues ends, or None if there are too few."""
    density, speed, _ = per_lane.T
    queued = (speed < DIAGRAM_FIT_QUEUED_SHARE * free_km_h) & (density > LIGHT_VEH_KM)
    if queued.sum() < _ENOUGH_READINGS:
        return None
    return float(np.median(density[queued] * (1 + speed[queued] / wave_km_h)))


def fit_splits(road: Road, readings: Readings) -> tuple[Ramp, ...]:
    """Return the ramps with their missing splits fitted.

    A split comes from the ramp's own detectors, or else from the step in mean flow between the stations
    around it.
    """
    table = readings.to_frame().assign(flow=readings.completed()[:, FLOW]).dropna(subset="flow")
    stations = table[table["link"] == MAIN].groupby("position_m")["flow"].mean()
    stations = stations[stations > 0]
    gaps = stations.index.searchsorted([ramp.position_m for ramp in road.ramps])
    ramps = []
    for ramp, gap in zip(road.ramps, gaps, strict=True):
        split = ramp.split
        own = table.loc[table["link"] == ramp.name, "flow"]
        if len(own) and len(stations):
            split = own.mean() / stations.iloc[max(gap - 1, 0)]
        elif 0 < gap < len(stations):
            signs = np.array([other.sign for other in road.ramps])[gaps == gap]
            unexplained = stations.iloc[gap] / stations.iloc[gap - 1] - 1 - split * signs.sum()
            split = _RAMP_SHARE_OF_STEP * (split + ramp.sign * unexplained / len(signs))
        fitted = {"split": round(float(np.clip(split, 0.01, 0.8)), 3)}
        ramps.append(ramp.changed(**(fitted | ramp.given())))
    return tuple(ramps)


def quick_fit(road: Road, readings: Readings) -> Road:
    """Return `road` with all that it leaves out fitted to screened readings. What it states is kept."""
    readings = readings.sample()
    sections = tuple(
        section.changed(usable_lanes=section.usable_lanes or usable_lanes(road.sections, index))
        for index, section in enumerate(road.sections)
    )
    interval_s = road.given().get("reading_interval_s") or usual_interval_s(readings)
    road = road.changed(sections=sections, reading_interval_s=interval_s, ramps=fit_splits(road, readings))
    per_lane = per_lane_values(road, readings[readings.link == MAIN])
    wave_km_h = fit_wave_speed_km_h(readings, interval_s) or USUAL_WAVE_KM_H
    carried_veh_h = highest_sustained_flow_veh_h(road, readings)
    return road.changed(diagram=fit_diagram(road.diagram, per_lane, wave_km_h, carried_veh_h))


def highest_sustained_flow_veh_h(road: Road, readings: Readings) -> float:
    """Return the most that a lane of the main line has carried for a quarter of an hour, or else 0."""
    main = readings[(readings.link == MAIN) & readings.fixed]
    flows = pd.Series(main.completed()[:, FLOW] / Grid(road).stated_lanes(main))
    quarters = flows.groupby([main.position_m, step_of(main.time_s, SUSTAINED_S)]).agg(["mean", "count"])
    is_sustained = quarters["count"] * road.reading_interval_s > SUSTAINED_S / 2
    highest = quarters.loc[is_sustained, "mean"].groupby(level=0).max().to_numpy()
    # A station that counts more than both its neighbours may count some vehicles twice.
    return float(median_filter(highest, 3, mode="nearest").max(initial=0))


def per_lane_values(road: Road, readings: Readings) -> Array:
    """Return (readings, 3) density, speed and flow for one usable lane, in veh/km, km/h and veh/h."""
    grid = Grid(road)
    values = readings.completed()
    values[:, [DENSITY, FLOW]] /= grid.site_lanes[grid.sites_of(readings), None]
    return values

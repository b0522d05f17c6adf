"""The baselines are what engineers use now: straight lines between detectors, and adaptive smoothing."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.models.road_model import density_for_speed
from mhe_traffic.results.rows import PhysicalRange, Row
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.hold import ZeroOrderHold
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.time_steps import step_of


class LinkBaseline(ABC):
    """This estimates the traffic along one link, from that link's readings. Ask for times in rising order."""

    def __init__(self, readings: Readings, position_m: Array, every_s: float, smooth: bool) -> None:
        self.readings = readings
        self.position_m = position_m
        self.every_s = every_s
        self.smooth = smooth
        self.values = readings.completed()

    @abstractmethod
    def at(self, time_s: float) -> Array:
        """Return the (3, positions) density, speed and flow, with NaN where nothing is known."""


class Interpolation(LinkBaseline):
    """This draws straight lines between the fresh reports of detectors and probes."""

    probe_life_s = 10.0
    detector_life = 3  # periods

    def __init__(self, readings: Readings, position_m: Array, every_s: float, smooth: bool) -> None:
        super().__init__(readings, position_m, every_s, smooth)
        self._detectors_m = np.unique(readings.position_m[~readings.probe])
        self._latest = ZeroOrderHold(3, len(self._detectors_m))
        self._taken = 0

    def at(self, time_s: float) -> Array:
        readings = self.readings
        start, end = readings.time_s.searchsorted(
            [time_s - max(self.probe_life_s, self.every_s), time_s + 1e-6]
        )
        self._take(self._taken + np.flatnonzero(~readings.probe[self._taken : end]))
        self._taken = end
        probes = start + np.flatnonzero(readings.probe[start:end])
        position_m = np.r_[self._detectors_m, readings.position_m[probes]]
        field = np.full((3, len(self.position_m)), np.nan)
        for quantity, values in enumerate(np.c_[self._latest.at(time_s), self.values[probes].T]):
            known = np.flatnonzero(np.isfinite(values))
            if len(known):
                known = known[position_m[known].argsort()]
                field[quantity] = np.interp(self.position_m, position_m[known], values[known])
        return field

    def _take(self, entries: Indices) -> None:
        readings = self.readings
        detectors = self._detectors_m.searchsorted(readings.position_m[entries])
        expires_s = readings.time_s[entries] + self.detector_life * np.maximum(
            readings.interval_s[entries], self.every_s
        )
        values = self.values[entries]
        # A report that was set aside whole also discredits the one before it.
        self._latest.expires_s[:, detectors[np.isnan(values).all(axis=1)]] = -np.inf
        for quantity, of_quantity in enumerate(values.T):
            read = np.isfinite(of_quantity)
            self._latest.put((quantity, detectors[read]), of_quantity[read], expires_s[read])


class AdaptiveSmoothing(LinkBaseline):
    """This blends kernel means along the free and the congested wave (Treiber and Helbing 2002)."""

    free_wave_km_h = 80.0
    jam_wave_km_h = -18.0
    # The kernel's widths, over the detectors' spacing and over half their period.
    spacing_share = 0.5
    time_factor = 1.0
    crossover_km_h = 60.0
    crossover_width_km_h = 20.0

    def __init__(self, readings: Readings, position_m: Array, every_s: float, smooth: bool) -> None:
        super().__init__(readings, position_m, every_s, smooth)
        stations_m = np.unique(readings.position_m[~readings.probe])
        self._width_m = self.spacing_share * (np.diff(stations_m).mean() if len(stations_m) > 1 else 240.0)
        self._width_s = self.time_factor * max(readings.interval_s.max(initial=0) / 2, 5.0)
        self._support_s = 6 * self._width_s + 6 * 3.6 * self._width_m / abs(self.jam_wave_km_h)

    def at(self, time_s: float) -> Array:
        latest_s = time_s + (self._support_s if self.smooth else 1e-6)
        near = slice(*self.readings.time_s.searchsorted([time_s - self._support_s, latest_s]))
        free, jam = (self._along(wave, near, time_s) for wave in (self.free_wave_km_h, self.jam_wave_km_h))
        slowest_km_h = np.nan_to_num(np.minimum(free[SPEED], jam[SPEED]), nan=self.crossover_km_h)
        jammed = (1 + np.tanh((self.crossover_km_h - slowest_km_h) / self.crossover_width_km_h)) / 2
        return jammed * jam + (1 - jammed) * free

    def _along(self, wave_km_h: float, near: slice, time_s: float) -> Array:
        readings = self.readings[near]
        values = self.values[near]
        apart_m = self.position_m - readings.position_m[:, None]
        apart_s = (time_s - self.every_s / 2 - readings.time_s + readings.interval_s / 2)[:, None]
        distance = (
            np.abs(apart_m) / self._width_m + np.abs(apart_s - 3.6 * apart_m / wave_km_h) / self._width_s
        )
        weights = np.exp(np.maximum(distance.min(axis=0, initial=np.inf) - distance, -600))
        total = np.isfinite(values).T @ weights
        return np.nan_to_num(values).T @ weights / np.where(total > 0, total, np.nan)


def _on(link: str, readings: Readings) -> Readings:
    here = readings.link == link
    return readings if here.all() else readings[here]


class Baseline:
    """This runs one `LinkBaseline` per link. What readings leave open is held, or taken from the diagram."""

    def __init__(
        self, kind: type[LinkBaseline], grid: Grid, readings: Readings, every_s: float, smooth: bool
    ) -> None:
        self._grid = grid
        self._physical = PhysicalRange(grid)
        self._every_s = every_s
        self._links = [
            kind(_on(link, readings), grid.site_position_m[grid.site_link == link], every_s, smooth)
            for link in grid.road.links
        ]
        self._held = np.full((3, grid.n_sites), np.nan)

    def run(self, first_s: float, last_s: float) -> Iterator[Row]:
        """Yield the rows that hold these times, and all between."""
        first, last = step_of(np.array([first_s, last_s]), self._every_s)
        return (self.row(round(row * self._every_s, 6)) for row in range(first, last + 1))

    def row(self, time_s: float) -> Row:
        """Return the row that ends at this time."""
        grid = self._grid
        diagram = self._grid.road.diagram
        field = np.concatenate([link.at(time_s) for link in self._links], axis=1)
        self._held = np.where(np.isnan(field), self._held, field)
        density = self._held[DENSITY]
        speed = self._held[SPEED]
        flow = self._held[FLOW].copy()
        main = grid.site_link == MAIN
        for ramp in grid.road.ramps:
            unread = (grid.site_link == ramp.name) & np.isnan(flow)
            flow[unread] = ramp.split * np.interp(ramp.position_m, grid.site_position_m[main], flow[main])
        speed = np.where(np.isnan(speed), diagram.speed(np.nan_to_num(density) / grid.site_lanes), speed)
        density = np.where(np.isnan(density), flow / np.maximum(speed, 1), density)
        density = np.where(np.isnan(density), grid.site_lanes * density_for_speed(diagram, speed), density)
        flow = np.where(np.isnan(flow), density * speed, flow)
        density, speed, flow = self._physical(np.array([density, speed, flow]))
        return Row(time_s, density, speed, flow_veh_h=flow)

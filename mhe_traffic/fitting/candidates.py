"""Changes to a quickly fitted road that `calibrate` tries. None touches what the user stated."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mhe_traffic.fitting.diagram_fit import fit_to_points
from mhe_traffic.fitting.holdout import Holdout
from mhe_traffic.fitting.quick_fit import per_lane_values
from mhe_traffic.fitting.wave_speed import fit_wave_speed_km_h
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import MAIN, Road

_SECTION_READINGS, _SECTION_DIFFERS_SHARE = 100, 0.08
_WAVE_FACTOR, _NOISE_FACTOR = 1.12, 1.8
_NOISE_GROUPS = {
    "the model's error in speed": ("model_jam_speed_km_h", "model_slow_speed_km_h", "model_free_speed_km_h"),
    "the model's error in density": ("model_density_veh_km", "model_density_share"),
    "the detectors' error in speed": ("reading_speed_km_h", "reading_speed_share"),
    "the detectors' error in density": ("reading_density_veh_km", "reading_density_share"),
    "the probes' error": ("probe_speed_km_h", "probe_speed_share"),
    "how much places differ": ("source_share", "site_density_share", "site_speed_share"),
}


@dataclass(frozen=True)
class Change:
    """The first of the `options` for a road that lowers the error by `least_gain`, a share, is kept."""

    name: str
    options: Callable[[Road], Iterator[Road]]
    least_gain: float = 0.015


def changes(stated: Road, readings: Readings, holdout: Holdout) -> list[Change]:
    fixed, main = stated.diagram.given().keys(), readings[readings.link == MAIN]
    # Whoever names a kind wants that curve through the readings. Else it only serves the estimate.
    kind_named = "kind" in fixed

    def closest_diagram(road: Road) -> Iterator[Road]:
        diagram = fit_to_points(road.diagram, fixed, per_lane_values(road, main))
        timed_km_h = fit_wave_speed_km_h(readings, road.reading_interval_s) or diagram.jam_wave_km_h
        # Scattered readings tell the congested slope badly. Unless it can be tested, timed waves outrank it.
        agrees = 1 / _WAVE_FACTOR < diagram.jam_wave_km_h / timed_km_h < _WAVE_FACTOR
        if kind_named or holdout.whole_detectors or agrees:
            yield road.changed(diagram=diagram)

    def section_diagrams(road: Road) -> Iterator[Road]:
        ends_m = np.cumsum([section.length_m for section in road.sections[:-1]])
        holding, sections = ends_m.searchsorted(main.position_m), list(road.sections)
        for index, section in enumerate(sections):
            own = main[holding == index]
            if holdout.whole_detectors and not section.diagram and _SECTION_READINGS <= len(own) < len(main):
                diagram = fit_to_points(road.diagram, fixed, per_lane_values(road, own))
                figures = [list(d.figures().values()) for d in (diagram, road.diagram)]
                if not np.allclose(figures[0], figures[1], rtol=_SECTION_DIFFERS_SHARE):
                    sections[index] = section.changed(diagram=diagram)
        yield road.changed(sections=tuple(sections))

    def wave_speeds(road: Road) -> Iterator[Road]:
        diagram = road.diagram
        if holdout.whole_detectors and not kind_named:
            critical = diagram.critical_density()
            for factor in (_WAVE_FACTOR, 1 / _WAVE_FACTOR):
                jam = round(critical + (diagram.jam_density_veh_km - critical) / factor, 1)
                with suppress(ValueError):  # these figures make no diagram
                    yield road.changed(diagram=diagram.changed(jam_density_veh_km=jam))

    def noise_levels(names: tuple[str, ...]) -> Callable[[Road], Iterator[Road]]:
        def options(road: Road) -> Iterator[Road]:
            for factor in (_NOISE_FACTOR, 1 / _NOISE_FACTOR):
                scaled = {name: round(getattr(road.noise, name) * factor, 4) for name in names}
                yield road.changed(noise=road.noise.changed(**{**scaled, **stated.noise.given()}))

        return options

    return [
        Change(
            "the diagram closest to the readings",
            closest_diagram,
            least_gain=-np.inf if kind_named else -0.01,
        ),
        Change("the speed of waves", wave_speeds),
        Change("diagrams per section", section_diagrams, least_gain=0.0),
        *(Change(name, noise_levels(names)) for name, names in _NOISE_GROUPS.items()),
    ]

"""`calibrate` writes the default noise levels into a road file. They belong to the model of that release."""

from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.tuning import NoiseLevels

_DEFAULTS_WITHOUT_BOTTLENECKS = {
    "reading_density_veh_km": 0.8, "reading_density_share": 0.13,
    "reading_speed_km_h": 1.7, "reading_speed_share": 0.03,
    "probe_speed_km_h": 3.5, "probe_speed_share": 0.05,
    "model_density_veh_km": 2.1, "model_density_share": 0.07,
    "model_jam_speed_km_h": 3.0, "model_slow_speed_km_h": 14.0, "model_free_speed_km_h": 7.0,
    "source_share": 0.025, "site_density_share": 0.08, "site_speed_share": 0.07,
    "passing_load_share": 0.25, "passing_speed_share": 0.16, "passing_flow_share": 0.6,
    "lasting_speed_share": 0.011,
}  # fmt: skip


def with_todays_noise(road: Road) -> Road:
    """Replace a `[noise]` table that holds exactly an earlier model's defaults. Any other is the user's."""
    if _DEFAULTS_WITHOUT_BOTTLENECKS.items() <= road.noise.given().items():
        return road.changed(noise=NoiseLevels(capacity_share=road.noise.capacity_share))
    return road

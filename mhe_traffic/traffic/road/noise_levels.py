"""The sizes of the errors in the statistical model of a road. `docs/traffic-models.md` explains each."""

from pydantic import PositiveFloat

from mhe_traffic.traffic.road.table import Table


class NoiseLevels(Table):
    """Standard deviations. Densities are per lane, and the model's errors are those of 30 seconds."""

    reading_density_veh_km: PositiveFloat = 0.8
    reading_density_share: PositiveFloat = 0.13
    reading_speed_km_h: PositiveFloat = 1.7
    reading_speed_share: PositiveFloat = 0.03
    probe_speed_km_h: PositiveFloat = 3.5
    probe_speed_share: PositiveFloat = 0.05

    model_density_veh_km: PositiveFloat = 2.1
    model_density_share: PositiveFloat = 0.07
    model_jam_speed_km_h: PositiveFloat = 3.0
    model_slow_speed_km_h: PositiveFloat = 14.0
    model_free_speed_km_h: PositiveFloat = 7.0

    source_share: PositiveFloat = 0.025
    site_density_share: PositiveFloat = 0.08
    site_speed_share: PositiveFloat = 0.07

    passing_load_share: PositiveFloat = 0.25
    passing_speed_share: PositiveFloat = 0.16
    passing_flow_share: PositiveFloat = 0.6
    lasting_speed_share: PositiveFloat = 0.011

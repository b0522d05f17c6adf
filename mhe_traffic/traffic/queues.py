"""When traffic counts as queued."""

from mhe_traffic.traffic.ops import Values

QUEUED_SHARE = 0.5  # of the free speed


def is_queued(speed_km_h: Values, free_speed_km_h: Values) -> Values:
    """False where the speed is NaN."""
    return speed_km_h < QUEUED_SHARE * free_speed_km_h

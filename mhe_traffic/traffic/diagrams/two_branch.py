"""These diagrams have a free branch, and a congested branch whose waves all run at one speed."""

from abc import abstractmethod
from typing import Self

from pydantic import Field as Key
from pydantic import model_validator

from mhe_traffic.traffic import ops, tuning
from mhe_traffic.traffic.diagrams.base import EMPTY_VEH_KM, Diagram
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.tuning import WAVE_BLEND_SHARE, WAVE_CHANGE_SHARE


class TwoBranch(Diagram):
    """Speed falls in a straight line until capacity; from there flow falls in a straight line."""

    capacity_veh_h: float = Key(default=tuning.USUAL_CAPACITY_VEH_H, gt=0, le=10_000)

    @property
    @abstractmethod
    def speed_at_capacity_km_h(self) -> float:
        """Return the speed at which the two branches meet."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        self._check_branches()
        return self

    def _check_branches(self) -> None:
        if self.critical_density() >= self.jam_density_veh_km:
            raise ValueError("capacity is reached only beyond the jam density; are all figures per lane?")
        if not self.free_speed_km_h / 2 <= self.speed_at_capacity_km_h <= self.free_speed_km_h:
            raise ValueError("the speed at capacity must lie between half the free speed and the free speed")

    def critical_density(self, excess_speed: Values = 0.0) -> Values:
        return self.capacity_veh_h / self.speed_at_capacity_km_h

    @property
    def jam_wave_km_h(self) -> float:
        return self.capacity_veh_h / (self.jam_density_veh_km - self.critical_density())

    def speed(self, density: Values) -> Values:
        density = ops.clip(density, EMPTY_VEH_KM, self.jam_density_veh_km)
        free = self.free_speed_km_h - self._speed_drop_per_density * ops.minimum(
            density, self.critical_density()
        )
        congested = self.jam_wave_km_h * (self.jam_density_veh_km / density - 1)
        return ops.minimum(free, congested)

    def density(self, speed: Values) -> Values:
        return self.jam_density_veh_km / (1 + ops.maximum(speed, 0) / self.jam_wave_km_h)

    def wave_speeds(self, speed: Values) -> tuple[Values, Values]:
        free = ops.smooth_step(speed / self.free_speed_km_h, WAVE_CHANGE_SHARE, WAVE_BLEND_SHARE)
        return (1 - free) * self.jam_wave_km_h, free * speed

    @property
    def _speed_drop_per_density(self) -> float:
        return (self.free_speed_km_h - self.speed_at_capacity_km_h) / self.critical_density()


class Triangular(TwoBranch):
    """Traffic keeps the free speed up to capacity (Daganzo 1994, Newell 1993)."""

    kind: str = "triangular"

    @property
    def speed_at_capacity_km_h(self) -> float:
        return self.free_speed_km_h


class Smulders(TwoBranch):
    """Traffic slows to `critical_speed_km_h` as it nears capacity (Smulders 1990)."""

    kind: str = "smulders"
    critical_speed_km_h: float | None = Key(default=None, gt=0)

    @property
    def speed_at_capacity_km_h(self) -> float:
        if self.critical_speed_km_h is None:
            return tuning.USUAL_CRITICAL_SPEED_SHARE * self.free_speed_km_h
        return self.critical_speed_km_h

    def figures(self) -> dict[str, float]:
        return {**super().figures(), "critical_speed_km_h": self.speed_at_capacity_km_h}


class LinearHyperbolic(TwoBranch):
    """Speed falls along Greenshields' line up to capacity, so it gives the density (Work et al. 2010)."""

    kind: str = "linear-hyperbolic"

    @property
    def speed_at_capacity_km_h(self) -> float:
        return self.free_speed_km_h * (1 + (1 - self.capacity_veh_h / self._most_veh_h) ** 0.5) / 2

    @property
    def _most_veh_h(self) -> float:
        return self.free_speed_km_h * self.jam_density_veh_km / 4

    def _check_branches(self) -> None:
        if self.capacity_veh_h > self._most_veh_h:
            raise ValueError(
                f"with this free speed and jam density, state a capacity_veh_h below {self._most_veh_h:.0f}"
            )
        super()._check_branches()


class Discontinuous(Triangular):
    """This is triangular, but once traffic has broken down it carries `capacity_drop_share` less."""

    kind: str = "discontinuous"
    capacity_drop_share: float = Key(default=tuning.USUAL_CAPACITY_DROP_SHARE, ge=0, le=0.5)

    @property
    def jam_wave_km_h(self) -> float:
        return (1 - self.capacity_drop_share) * super().jam_wave_km_h

    def speed(self, density: Values) -> Values:
        return ops.where(density > self.critical_density(), super().speed(density), self.free_speed_km_h)

    def discharge_share(self, density: Values) -> Values:
        return ops.where(density > self.critical_density(), 1 - self.capacity_drop_share, 1.0)

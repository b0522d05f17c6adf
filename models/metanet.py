"""METANET (Messmer and Papageorgiou 1990) as a traffic scheme of your own, compared with the built-in ones.

It uses public names alone. `mt.estimate` gives it the readers, the fitted diagram, the noise and the report.

    python models/metanet.py
"""

import casadi as ca
import numpy as np

import mhe_traffic as mt

RELAXATION_S = 18.0  # τ
ANTICIPATION_KM2_H = 60.0  # η
DENSITY_OFFSET_VEH_KM = 40.0  # κ, per lane
SUBSTEPS = 2  # anticipation sends waves faster than the traffic, for which a whole step is too long


class Metanet(mt.Scheme):
    """v⁺ = v + T/L · v (v₋ − v) + T/τ · (Ve(ρ) − v − η/L · (ρ₊ − ρ) / (ρ + κ)), with neighbours − and +."""

    def demand_and_supply(self, density, speed, splits):
        """A cell sends ρ v. It takes all that comes, unless it is nearly full."""
        room = self.lanes * self.figure("jam_density_veh_km", density) - density
        return density * speed, ca.fmax(room, 0) * self.figure("free_speed_km_h", density)

    def advance(self, density, speed, splits, source=0.0):
        ghosts = slice(len(self.hours_per_km), None)
        for _ in range(SUBSTEPS):
            next_density = self.conserved(density, self.flows(density, speed, splits) / SUBSTEPS)
            next_speed = self.next_speed(density, speed)
            density = ca.vertcat(next_density, density[ghosts])
            speed = ca.vertcat(next_speed, speed[ghosts])
        return next_density + source, next_speed

    def next_speed(self, density, speed):
        """The speed after one substep, from the padded fields."""
        per_lane = density / self.lanes
        length_km = self.time_step_s / 3600 / self.hours_per_km
        rise = self.cells((self.downstream(per_lane) - per_lane) / (per_lane + DENSITY_OFFSET_VEH_KM))
        wanted = self.cells(self.equilibrium_speed(density)) - ANTICIPATION_KM2_H / length_km * rise
        convection = self.hours_per_km / SUBSTEPS * self.cells(speed * (self.upstream(speed) - speed))
        # In place of T/τ, which is unstable for the long steps that go with rare readings.
        relaxed_share = 1 - np.exp(-self.time_step_s / SUBSTEPS / RELAXATION_S)
        return ca.fmax((1 - relaxed_share) * (self.cells(speed) + convection) + relaxed_share * wanted, 0)


if __name__ == "__main__":
    road = "examples/data/ramps.toml"
    readings = "examples/data/ramps-jam-detectors.csv.gz"
    methods = {"METANET": {"model": Metanet}, "ARZ": {"model": "arz"}, "CTM": {"model": "ctm"}}
    print(mt.compare(road, readings, methods, truth="examples/data/ramps-jam-truth.csv.gz"))

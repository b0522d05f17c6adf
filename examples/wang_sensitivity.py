"""Table 6 of Wang, Fan and Work (2016): how much it matters if the diagram is 10 % off."""

from wang_inflows import DATA, run, verdict

import mhe_traffic as mt

METHODS = ("emmpf", "imm-enkf", "mhe")

road = mt.read_road(DATA / "road.toml")
print("| Critical density | Jam density |", " | ".join(METHODS), "|\n" + "|---" * (2 + len(METHODS)) + "|")
for critical, jam in ((0, 0), (0, 0.1), (0, -0.1), (-0.1, 0), (0.1, 0)):
    # At the same free speed, the capacity moves with the critical density.
    diagram = road.diagram.changed(
        capacity_veh_h=(1 + critical) * road.diagram.capacity_veh_h,
        jam_density_veh_km=(1 + jam) * road.diagram.jam_density_veh_km,
    )
    result_and_error = [run(6000, road.changed(diagram=diagram), method=m, incidents=True) for m in METHODS]
    cells = [f"{error:.1f}, {verdict(result.incidents)} |" for result, error in result_and_error]
    print(f"| {critical:+.0%} | {jam:+.0%} |", *cells, flush=True)

"""Connected vehicles against as many fixed sensors (section 5.6.4, figure 9).

The vehicles start in the first cells, move on by a cell every four seconds, and start again before the last.
"""

from vishnoi_setup import ALWAYS, SPREAD, show, traffic

for case in map(traffic, ("free", "jam")):
    lines = {}
    for count in (1, 3):

        def vehicles(step: int, count: int = count) -> list[int]:
            return [(first + step // 4) % 8 + 1 for first in range(count)]

        records = {
            "fixed": case.record([*ALWAYS, *SPREAD[len(ALWAYS) + count]]),
            "moving": case.record(lambda step: [*ALWAYS, *vehicles(step)]),
            "moving, speed only": case.record(ALWAYS, speed_only=vehicles),
        }
        lines |= {f"{count} {kind}": case.errors(record) for kind, record in records.items()}
    show(f"Error by the sensors besides the last cell and the ramps, {case.name}", lines)

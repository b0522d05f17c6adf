"""This module defines `mhe-traffic simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mhe_traffic.cli import options
from mhe_traffic.cli.console import say


def simulate(
    road: options.RoadFile,
    out: Annotated[Path, Option(metavar="FILE", help="Write the readings here.")],
    truth: Annotated[Path | None, Option(metavar="FILE", help="Write the true traffic here.")] = None,
    duration: Annotated[float, Option(metavar="SECONDS")] = 1800.0,
    every: Annotated[float, Option(metavar="SECONDS", help="Time between readings.")] = 30.0,
    detector_spacing: Annotated[float, Option(metavar="METRES")] = 1000.0,
    probe_share: Annotated[float, Option(metavar="SHARE", help="Of vehicles that report.")] = 0.0,
    noise_share: Annotated[float, Option(metavar="SHARE", help="Readings' error over their value.")] = 0.03,
    seed: options.Seed = 0,
) -> None:
    """Make up a rush hour with a jam, and the readings of it."""
    from mhe_traffic.io.output import check_outputs, check_table_names, write_table
    from mhe_traffic.workflows.simulate import simulate as run

    check_outputs([out, truth], [road])
    check_table_names(out, truth)
    simulation = run(
        road,
        duration_s=duration,
        every_s=every,
        detector_spacing_m=detector_spacing,
        probe_share=probe_share,
        noise_share=noise_share,
        seed=seed,
    )
    for table, path in ((simulation.readings, out), (simulation.truth, truth)):
        if path:
            write_table(table.round(3), path)
            say(f"Wrote {path}")

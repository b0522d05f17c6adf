"""Small roads for tests, and the outside data that some tests use when it is there."""

from pathlib import Path

import pytest

import mhe_traffic as mt

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data is not beside the checkout")

TRIANGULAR = {"kind": "triangular", "free_speed_km_h": 100, "capacity_veh_h": 2000, "jam_density_veh_km": 125}
POWER = {"kind": "power", "free_speed_km_h": 102, "jam_density_veh_km": 115, "exponent": 1.75}


def plain_road(cells=10, cell_m=200, lanes=2, diagram=TRIANGULAR, **keys):
    section = {"length_m": cells * cell_m, "lanes": lanes, "cells": cells}
    return mt.read_road({"section": [section], "diagram": diagram, **keys})


def tangled_road(diagram=TRIANGULAR):
    """Uneven cells, lane changes, several ramps at one place, and ramps at both ends."""
    sections = [(500, 3, 4), (130, 4, 1), (600, 2, 3)]
    ramps = [
        ("on", 0),
        ("off", 250),
        ("on", 500),
        ("on", 510),
        ("off", 505),
        ("off", 495),
        ("off", 1230),
        ("on", 1230),
    ]
    return mt.read_road(
        {
            "diagram": diagram,
            "section": [dict(zip(("length_m", "lanes", "cells"), s, strict=True)) for s in sections],
            "ramp": [
                {"name": f"r{n}", "kind": kind, "position_m": at, "length_m": 150 + 60 * n, "split": 0.15}
                for n, (kind, at) in enumerate(ramps)
            ],
        }
    )

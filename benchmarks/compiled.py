"""Measure what each part of `core/jit` gains over Numba's public interface, and compiled steps over Python.

It compiles the package twice more, and takes a few minutes.
"""

import os
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from timing import cpu_seconds, print_table

import mhe_traffic as mt


def demo_seconds() -> float:
    data = Path(mt.__file__).with_name("demo_data")
    return cpu_seconds(lambda: mt.estimate(data / "road.toml", data / "detectors.csv"), 4)


def with_plain(part: str) -> float:
    """Its time over ours. It runs in a process and a cache of its own."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        plain = subprocess.check_output([sys.executable, __file__, part], env=environment)
    return float(plain) / demo_seconds()


def filter_steps() -> list[object]:
    model = mt.Model(lambda x: [x[0] + 0.05 * x[1], 0.99 * x[1] - 0.4 * x[0]], lambda x: x[0], states=2)
    ekf = mt.EKF(model, mt.Noise(1e-3, 1.0), mt.Prior([0, 0], 1.0))

    def seconds(y: object) -> float:
        return cpu_seconds(lambda: [ekf.step(y) for _ in range(1000)], 4)

    general = seconds(mt.Observation([0], [0.0], 1.0))
    return ["Compiled steps: an EKF of 2 states", "its general step", general / seconds([0.0])]


if __name__ == "__main__":
    if sys.argv[1:] == ["simd"]:
        sys.modules["mhe_traffic.core.jit.simd"] = import_module("plain_simd")
        print(demo_seconds())
    elif sys.argv[1:] == ["buffers"]:
        import_module("plain_buffers").install()
        print(demo_seconds())
    else:
        rows = [
            ["SIMD vectors: the demo's estimate", "tuples of four floats", with_plain("simd")],
            ["`Buffers`: the demo's estimate", "`structref`", with_plain("buffers")],
            filter_steps(),
        ]
        print_table(["Ours", "Instead", "Its time over ours"], rows)

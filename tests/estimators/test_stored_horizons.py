"""Snapshots of MHE that earlier releases stored after 6 steps, with the states of the next 3."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.core.covariance import Covariance, chain_whitener
from tests.linear_gaussian import LinearSystem, chain
from tests.roads import ROOT

SMALL, LONG = LinearSystem.random(3), chain()


def correlated(**settings):
    """Its noise has a sparse whitener, which the two forms of the arrival cost store differently."""
    model, noise, prior = LONG.parts()
    errors = Covariance(np.ones(70), sp.csc_matrix(chain_whitener(np.r_[0, np.full(69, 0.5)])))
    return mt.MHE(model, mt.Noise(errors, noise.measurement), prior, 2, **settings)


CASES = {
    "small": (SMALL, lambda: mt.MHE(*SMALL.parts(), 3)),
    "long": (LONG, lambda **settings: mt.MHE(*LONG.parts(), 2, **settings)),
    "classic": (SMALL, lambda: mt.ClassicMHE(SMALL.parts()[0], SMALL.mean, 3)),
    "correlated": (LONG, correlated),
    "full band": (LONG, lambda: mt.MHE(*LONG.parts(), 2, arrival_width=70)),
}


def resumed(release, name, **settings):
    """The states that follow the snapshot now, and those that followed it then."""
    system, make = CASES[name]
    with np.load(ROOT / "tests" / "stored" / f"horizons-{release}.npz") as file:
        arrays = {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}
    estimator = make(**settings)
    estimator.restore(arrays)
    return np.array([estimator.step(y, u).state for y, u in system.record(9)[6:]]), arrays["then"]


@pytest.mark.parametrize("release", [1, 2])
@pytest.mark.parametrize(
    ("name", "settings"), [("small", {}), ("classic", {}), ("long", {"arrival_width": "auto"})]
)
def test_it_goes_on_as_it_did_then(release, name, settings):
    assert_allclose(*resumed(release, name, **settings), atol=1e-7)


@pytest.mark.parametrize(("release", "name"), [(1, "long"), (2, "long"), (2, "correlated"), (2, "full band")])
def test_a_banded_arrival_cost_becomes_a_dense_one(release, name):
    now, then = resumed(release, name)
    assert_allclose(now[0], then[0], atol=2e-3)
    assert_allclose(now, then, atol=2e-2)


def test_a_damaged_snapshot_without_checksums_is_refused():
    def snapshot():
        return {
            name: array
            for name, array in mhe.snapshot().items()
            if name not in ("format_version", "manifest")
        }

    mhe = CASES["small"][1]()
    mhe.step(*SMALL.record(1, missing=0)[0])
    for column in range(3):
        damaged = snapshot()
        damaged["readings"][0, column] = 1000
        with pytest.raises(mt.InputError, match="damaged"):
            mhe.restore(damaged)
    with pytest.raises(mt.InputError, match="other settings"):
        mhe.restore({**snapshot(), "past": np.zeros((2, 9))})

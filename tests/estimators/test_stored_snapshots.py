"""`stored/filters-N.npz` holds snapshots of version N after six steps, and the estimates after nine."""

import io
import json

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from tests.roads import ROOT

MODEL = mt.Model(lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] + u], lambda x: x[0], states=2, inputs=1)
CURVED = mt.Model(lambda x, u: [x[0] + 0.1 * x[1], ca.sin(x[1]) + u], lambda x: x[0], states=2, inputs=1)
TRANSITIONS = [[0.9, 0.1], [0.2, 0.8]]
BOTH = mt.SwitchingModel([MODEL, MODEL], TRANSITIONS)
PARTS = mt.Noise([0.01, 0.1], 0.1), mt.Prior([0, 1], 1.0)
RECORD = [([0.1 * step], [np.sin(step) / 5]) for step in range(9)]
FIRST_FILTERS = {
    "ekf": lambda: mt.EKF(MODEL, *PARTS),
    "ukf": lambda: mt.UKF(MODEL, *PARTS),
    "windowed": lambda: mt.EKF(MODEL, *PARTS, window=3),
    "enkf": lambda: mt.EnKF(MODEL, *PARTS, members=10, as_published=True),
    "imm": lambda: mt.IMM(BOTH, *PARTS),
    "mmpf": lambda: mt.MMPF(BOTH, *PARTS, members=10, as_published=True),
    "immenkf": lambda: mt.IMMEnKF(BOTH, *PARTS, members=10, as_published=True),
}
FILTERS = FIRST_FILTERS | {
    "ekf-covariance": lambda: mt.EKF(CURVED, *PARTS, window=5, square_root=False),
    "ukf-covariance": lambda: mt.UKF(CURVED, *PARTS, window=5, square_root=False),
    "imm-windowed": lambda: mt.IMM(mt.SwitchingModel([MODEL, CURVED], TRANSITIONS), *PARTS, window=5),
}
ESTIMATORS = FILTERS | {
    "mhe": lambda: mt.MHE(CURVED, *PARTS, horizon=3),
    "classic": lambda: mt.ClassicMHE(CURVED, [0, 1], horizon=3),
}


def after_six_steps(name):
    running = ESTIMATORS[name]()
    for y, u in RECORD[:6]:
        running.step(y, u)
    return running


def at_the_end(running):
    last = [running.step(y, u) for y, u in RECORD[6:]][-1]
    assert last.step == 9
    return np.array([*last.trajectory, np.zeros(2) if last.std is None else last.std])


def stored(version, name):
    with np.load(ROOT / "tests" / "stored" / f"filters-{version}.npz", allow_pickle=False) as file:
        return {key.partition(" ")[2]: file[key] for key in file if key.startswith(f"{name} ")}


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((1, name) for name in FIRST_FILTERS),
        *((2, name) for name in FILTERS),
        *((3, name) for name in ESTIMATORS),
    ],
)
def test_a_stored_snapshot_goes_on_as_it_did_and_is_converted_once(version, name):
    arrays = stored(version, name)
    first, second = ESTIMATORS[name](), ESTIMATORS[name]()
    first.restore(arrays)
    converted = first.snapshot()
    assert converted["format_version"] == 3
    second.restore(converted)
    for running in first, second:
        assert_allclose(at_the_end(running), arrays["at the end"], atol=1e-10)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_snapshot_goes_on_bit_for_bit_from_a_file(name):
    running, resumed, file = after_six_steps(name), ESTIMATORS[name](), io.BytesIO()
    np.savez(file, mine=1, **running.snapshot())
    file.seek(0)
    resumed.restore(np.load(file, allow_pickle=False))
    assert_array_equal(at_the_end(resumed), at_the_end(running))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_any_damaged_or_absent_array_is_refused_by_name_and_changes_nothing(name):
    running = after_six_steps(name)
    whole = running.snapshot()
    for key, array in whole.items():
        with pytest.raises(mt.InputError, match=f"no '{key}'"):
            running.restore({other: whole[other] for other in whole if other != key})
        if array.size and key != "format_version":
            damaged = np.array(str(array)[:-2]) if array.dtype.kind == "U" else np.nan_to_num(array) + 1
            with pytest.raises(mt.InputError, match=f"'{key}' is damaged"):
                running.restore({**whole, key: damaged})
    assert_array_equal(at_the_end(running), at_the_end(after_six_steps(name)))


def test_a_snapshot_of_another_estimator_is_refused_by_name():
    names = ["ekf", "ukf", "enkf", "imm", "mmpf", "immenkf", "mhe", "classic"]
    for own in names:
        snapshot = after_six_steps(own).snapshot()
        kind = json.loads(str(snapshot["manifest"]))["estimator"]
        assert kind.lower().startswith(own)
        for other in set(names) - {own}:
            with pytest.raises(mt.InputError, match=f"of another estimator, {kind}$"):
                ESTIMATORS[other]().restore(snapshot)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_snapshot_of_another_family_is_refused(version):
    for own in "ekf", "enkf", "imm", "mmpf":
        for other in {"ekf", "enkf", "imm", "mmpf", "mhe", "classic"} - {own}:
            with pytest.raises(mt.InputError, match="another estimator"):
                ESTIMATORS[other]().restore(stored(version, own))


def test_a_snapshot_of_another_model_or_of_a_later_release_is_refused():
    larger = mt.Model(lambda x, u: x + u, states=3, inputs=1)
    for name, kind in ("ekf", mt.EKF), ("enkf", mt.EnKF), ("mhe", mt.MHE):
        with pytest.raises(mt.InputError, match="another model"):
            kind(larger, mt.Noise(1.0), mt.Prior(0, 1.0)).restore(after_six_steps(name).snapshot())
    running = after_six_steps("ekf")
    with pytest.raises(mt.InputError, match="format version 4; upgrade"):
        running.restore({**running.snapshot(), "format_version": 4})

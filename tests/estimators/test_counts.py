"""An estimator's whole-number settings may be of any numeric type."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mhe_traffic as mt

PARTS = mt.Model.linear(A=[[0.9]], C=[[1.0]]), mt.Noise(1.0, 1.0), mt.Prior(0.0, 1.0)
SETTINGS = pytest.mark.parametrize(
    ("kind", "name"), [(mt.MHE, "horizon"), (mt.EKF, "window"), (mt.EnKF, "members")]
)


@SETTINGS
@pytest.mark.parametrize("count", [3.0, np.int64(3), np.array(3)], ids=repr)
def test_a_count_of_another_type_gives_the_same_estimate(kind, name, count):
    def trajectory(value):
        estimator = kind(*PARTS, **{name: value})
        estimator.run(np.arange(6.0))
        return estimator.step([1.0]).trajectory

    assert_array_equal(trajectory(count), trajectory(3))


@SETTINGS
@pytest.mark.parametrize("count", [0, 2.5, np.array(2.5), np.array([3, 4]), np.inf, np.nan, "3"], ids=repr)
def test_anything_else_is_refused(kind, name, count):
    with pytest.raises(mt.InputError, match="whole number"):
        kind(*PARTS, **{name: count})

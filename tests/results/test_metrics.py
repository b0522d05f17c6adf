import numpy as np
import pytest

from mhe_traffic.results.metrics import mae, nrmse, rmse, srmse

NAN = np.nan


def test_errors_worked_by_hand():
    # The columns' standard deviations are 1, 0, 100 and unknown; their RMSEs 3, 1, 200 and unknown.
    true = np.array([[1, 5, 100, NAN], [3, 5, 300, NAN], [NAN, 5, NAN, NAN]])
    estimated = np.array([[4, 6, 300, 1], [0, 4, 100, 1], [9, 6, 9, 1]])
    assert nrmse(estimated, true) == pytest.approx(3 + 2)
    assert srmse(estimated, true) == pytest.approx(3 + 1 + 2)
    assert (mae(np.array([1, -7, NAN])), rmse(np.array([1, -7, NAN]))) == (4, 5)


def test_nothing_known_gives_no_score():
    unknown = np.full((2, 2), NAN)
    assert np.isnan([mae(unknown), rmse(unknown), nrmse(unknown, unknown), srmse(unknown, unknown)]).all()

"""Convert the multiple-model filters' snapshots of versions 1 and 2, which only their keys tell apart.

In version 1 the IMM kept only the means of the earlier steps.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.kalman.migration import stored_window, with_all_inputs
from mhe_traffic.estimators.kalman.square_root_form import RootGaussian
from mhe_traffic.estimators.kalman.window_gaussian import Jacobian, Stage, WindowGaussian
from mhe_traffic.estimators.snapshots import under_prefix, with_prefix


def upgraded_particles(old: Snapshot, model: Model) -> Snapshot:
    """Return the arrays that the same sampling filter would store today."""
    return {**with_all_inputs(old, model, 1), "last_step": old["step"], "window": np.array(1)}


def upgraded_imm(old: Snapshot, model: Model) -> Snapshot:
    """Return the arrays that the same IMM would store today."""
    overall = _overall_of_imm(old)
    new = with_all_inputs(old, model, len(overall["means"])) | with_prefix("overall_", overall)
    for number, gaussian in enumerate(_mode_gaussians(old)):
        new |= with_prefix(f"mode_{number}_", gaussian.arrays())
    return new


def _overall_of_imm(old: Snapshot) -> Snapshot:
    if "trajectory" in old:
        means = old["trajectory"]
        stage = Stage(sp.identity(means.shape[1], format="csr"), old["covariance"], old["covariance"])
        no_gains = np.empty((*means.shape, 0))
        return WindowGaussian(means, (stage,) * len(means), no_gains, np.empty(0, dtype=np.intp)).arrays()
    size = old["overall_means"].shape[1]
    return stored_window(under_prefix("overall_", old), partial(_imm_jacobian, size)).arrays()


def _mode_gaussians(old: Snapshot) -> Sequence[RootGaussian | WindowGaussian]:
    """Return none for a bank without memory, which stored no covariances."""
    if "roots" in old:
        return [
            RootGaussian(mean, root, len(mean)) for mean, root in zip(old["means"], old["roots"], strict=True)
        ]
    return list(map(WindowGaussian.of, old["means"], old["covariances"]))


def _imm_jacobian(size: int, stored: Array) -> Jacobian:
    """Read rows, columns and values. Where none was kept, the step before moved like this one."""
    if not stored.size:
        return sp.identity(size, format="csr")
    return sp.csr_matrix((stored[2], stored[:2].astype(np.int32)), (size, size))

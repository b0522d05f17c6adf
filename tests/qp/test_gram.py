import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from mhe_traffic.qp.gram import gram_entries


@pytest.mark.parametrize("count", [0, 30, 900])
def test_the_entries_add_up_to_the_dense_product(count):
    rng = np.random.default_rng(count)
    rows, columns, values = np.sort(rng.integers(0, 9, count)), rng.integers(0, 20, count), rng.random(count)
    J = sp.coo_matrix((values, (rows, columns)), (9, 20)).toarray()
    *places, products = gram_entries(rows, columns, values, 20)
    assert_allclose(sp.coo_matrix((products, tuple(places)), (20, 20)).toarray(), J.T @ J)

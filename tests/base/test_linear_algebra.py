"""The kernels of linear algebra against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fddsim.base.compiled import compiled
from fddsim.phy.eigenvectors import strongest_eigenvectors
from fddsim.phy.matrix_product import matrix_product
from fddsim.phy.vectors import chordal, hermitian
from support import gaussian


@compiled
def product_into_columns(left, right, out):
    matrix_product(left, right, out[:, 1:-1])


@given(st.integers(1, 20), st.integers(0, 9), st.integers(1, 40))
def test_a_small_product_is_numpy_s_and_writes_nothing_beyond_its_columns(rows, depth, columns):
    rng = np.random.default_rng(rows)
    left, right = rng.random((rows, depth), np.float32), rng.random((depth, columns), np.float32)
    out = np.full((rows, columns + 2), 7, np.float32)
    product_into_columns(left, right, out)
    assert np.allclose(out[:, 1:-1], left @ right)
    assert (out[:, [0, -1]] == 7).all()


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (2, 2), (4, 4), (8, 2), (9, 9)])
def test_eigenvectors_are_numpy_s_and_do_not_depend_on_their_batch(size, rank):
    rows = gaussian(size, 70, size, rank) * np.logspace(-100, 100, 70)[:, None, None]
    matrices, count = rows @ hermitian(rows), min(rank, 4)
    found = strongest_eigenvectors(matrices, count)
    expected = np.linalg.eigh(matrices)[1][..., ::-1][..., :count].swapaxes(1, 2)
    assert chordal(found, expected).max() < 1e-12
    assert np.array_equal(found[41:43], strongest_eigenvectors(matrices[41:43], count))

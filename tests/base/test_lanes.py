import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import LANES, complex_lanes, real_lanes, to_lanes


@compiled
def every_operation(real_in, complex_in, real_out, complex_out, scalars):
    x, y = real_lanes(real_in)[0, 0], real_lanes(real_in)[1][0]
    z, w = complex_lanes(complex_in)[0, 0], complex_lanes(complex_in)[1, 0]
    r, c = real_lanes(real_out), complex_lanes(complex_out)
    r[0] = 2 - x * y / (3 + abs(y)) + lanes.sqrt(lanes.abs2(x))
    r[1] = (
        lanes.maximum(x, y)
        - lanes.minimum(0.1, x)
        + lanes.rint(4 * y)
        + lanes.ramp(lanes.pick(x, 5))
    )
    r[2] = 1 * (x < y) + 2 * (x <= 0) + 4 * (x > y) + 8 * (y >= 0.5) + 16 * (x == abs(x))
    r[3] = lanes.abs2(z) * z.real - w.imag + lanes.where(x > 0, y, 7)
    c[0] = z * w.conjugate() + x - (y - w) / 4 + (1 - 2j) * x
    c[1] = lanes.where(x > y, -z, 0) + lanes.join(x, y) * lanes.splat(2j)
    c[1] += z
    scalars[0], scalars[1], scalars[2] = lanes.total(z), lanes.total(x), lanes.largest(x)
    scalars[3], scalars[4], scalars[5] = lanes.count(x > 0), lanes.first(x > 1), lanes.first(x > 99)


def test_compiled_lanes_compute_what_numpy_does():
    rng = np.random.default_rng(0)
    real, both = rng.normal(size=(2, LANES)), rng.normal(size=(2, 2 * LANES)).view(complex)
    results = []
    for kernel in (every_operation, every_operation.__wrapped__):
        # These outputs are not aligned in memory, which must only cost time.
        real_out = np.zeros(4 * LANES + 1, np.float32)[1:].reshape(4, LANES)
        outputs = real_out, np.zeros((2, 2, LANES), np.float32), np.zeros(6, complex)
        kernel(to_lanes(real), to_lanes(both), *outputs)
        results.append(outputs)
    for ours, twin in zip(*results, strict=True):
        np.testing.assert_allclose(ours, twin, atol=1e-5)
    assert results[0][2][3:].tolist() == [(real[0] > 0).sum(), (real[0] > 1).argmax(), LANES]


def test_blocks_are_padded_with_zeros_and_aligned():
    blocks = to_lanes(np.arange(20) * (1 + 2j))
    assert blocks[:, 1].ravel().tolist() == [*range(0, 40, 2), *[0] * 12]
    assert blocks.ctypes.data % 64 == 0

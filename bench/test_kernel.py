"""The dense cases under pytest-benchmark: `pytest bench --benchmark-group-by=param:shape`."""

import numpy as np
import pytest

import kronmap as km
from kronmap.linalg.benchmark import merged, numpy_product


@pytest.mark.parametrize("who", ["kronmap", "numpy 16", "numpy 32"])
@pytest.mark.parametrize("shape", ["2^20", "3^13", "4^10", "5^8", "8^7", "15^5", "32^4"])
def test_product(benchmark, shape, who):
    (order, count), rng = map(int, shape.split("^")), np.random.default_rng(0)
    factors, x = list(rng.random((count, order, order))), rng.random(order**count)
    A = km.kron(*factors)
    wanted = x @ A
    groups = merged(factors, 32 if "32" in who else 16)
    found = benchmark((lambda: x @ A) if who == "kronmap" else lambda: numpy_product(x, groups))
    np.testing.assert_allclose(found, numpy_product(x, factors) if who == "kronmap" else wanted)

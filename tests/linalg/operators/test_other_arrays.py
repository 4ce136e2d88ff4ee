import array_api_strict as xp
import numpy as np
import pytest
from cases import tandem

import kronmap as km

DEVICE = xp.Device("device1")  # Its arrays refuse to become NumPy's.


def on_host(x):
    assert x.device == DEVICE
    return np.asarray(x.to_device(xp.Device("CPU_DEVICE")))


def operators(rng):
    A, B, C = (rng.standard_normal(shape) for shape in [(2, 3), (4, 4), (5, 2)])
    nested = km.kron(B, C) @ km.kron(C.T, B)
    return [
        km.kron(A, B, km.identity(3), C),
        (2 + 1j) * km.kronsum(B, B, np.eye(7, k=1)),
        km.kron(km.diag(np.arange(40.0)), B),
        km.kron(A, nested, B),
        tandem(3, 6).generator,
        km.identity(6),
    ]


def test_products_stay_on_the_device(rng):
    for A in operators(rng):
        M = A.to_dense()
        for batch in (), (3,), (0,):
            x, y = rng.random((*batch, len(M))), rng.random((M.shape[1], *batch))
            assert on_host(A.vecmat(xp.asarray(x, device=DEVICE))) == pytest.approx(x @ M)
            assert on_host(A @ xp.asarray(y, device=DEVICE)) == pytest.approx(M @ y)


def test_types_are_promoted_as_by_numpy():
    single = km.kron(*np.ones((2, 3, 3), np.float32))
    assert single.vecmat(xp.ones(9, dtype=xp.float32)).dtype == xp.float32
    assert single.vecmat(xp.ones(9, dtype=xp.int64)).dtype == xp.float64
    assert (1j * single).vecmat(xp.ones(9, dtype=xp.float32)).dtype == xp.complex64


def test_what_cannot_run_there_is_refused():
    with pytest.raises(km.InvalidModelError, match="length 4"):
        km.identity(4).vecmat(xp.ones(5))
    with pytest.raises(km.InvalidModelError, match="NumPy arrays"):
        km.kron(*np.ones((3, 9, 9))).expm().vecmat(xp.ones(729))

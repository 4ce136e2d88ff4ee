import numpy as np
import pytest
import scipy.linalg
from cases import random_map, tandem
from scipy.sparse.linalg import expm_multiply

import kronmap as km


def generators(rng, count, n):
    return [
        (p.D0 + p.D1) * 10.0**-k for k, p in enumerate(random_map(rng, n) for _ in range(count))
    ]


def test_transients_equal_the_exponential(rng):
    small, p = sum(generators(rng, 1, 5)), np.eye(5)[0]
    assert km.transient(small, p, 0.7) == pytest.approx(p @ scipy.linalg.expm(0.7 * small))
    Q, p = tandem(4, 6).generator, np.eye(6**4)[0]
    assert km.transient(Q, p, [0, 9.0])[1] == pytest.approx(
        expm_multiply(9 * Q.to_sparse().T, p), abs=1e-11
    )

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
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


def test_times_may_come_in_any_order_in_factors_and_in_a_list():
    queues = [km.Component.queue(11, f"t{k}", f"t{k + 1}") for k in range(3)]
    listed = km.compose(queues, sync=["t1", "t2"])
    times = [7.0, 0, 2.5, 7.0]
    for model in listed, tandem(4, 8):
        Q = model.generator.to_sparse()
        vectors = np.array([expm_multiply(t * Q.T, model.initial()) for t in times])
        last = vectors.reshape(len(times), -1, model.components[-1].order).sum(axis=1)
        assert model.marginal(-1, times) == pytest.approx(last, abs=1e-12)


@pytest.mark.parametrize("others", [1, 2, 3])
def test_a_rare_transient_figure_keeps_its_digits(others):
    counter = km.Component(np.eye(41)[0], {"count": np.eye(41, k=1)})
    rest = [km.Component.queue(6, f"in{k}", f"out{k}") for k in range(others)]
    model = km.compose([counter, *rest])
    exact = scipy.stats.poisson.sf(39, 1)
    assert model.reward({0: lambda n: n == 40}, 1) == pytest.approx(exact, rel=1e-8, abs=0)

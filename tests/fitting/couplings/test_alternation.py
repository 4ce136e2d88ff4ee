import sys

import numpy as np
import pytest
from cases import banded, random_map, run_python, sharp_product_form
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import kronmap as km
from kronmap.fitting.couplings.factored.plans import Margins, basis_of, improved
from kronmap.models.mdmap.couplings.base import Statistics
from kronmap.models.mdmap.model import chain_of

X = km.PH.exponential()
THOUSAND = """
import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
import numpy as np, kronmap as km
R0 = 0.5 ** np.abs(np.subtract.outer(np.arange(1000), np.arange(1000)))
column = km.PH([0.5, 0.5], np.diag([-20, -1]))
R0 = np.where(R0 < 1, 0.25 * R0, 1)
fit = km.fit_correlations([column] * 1000, R0, None, "tt", "none", rank=2)
drawn = km.Trace(fit.model.sample(10_000, rng=0)).correlation()
print(fit.targets_met, round(np.diag(drawn, 1).mean(), 3))
"""


def problem(seed, groups):
    rng = np.random.default_rng(seed)
    rows = rng.dirichlet(np.full(groups * 3, 3)).reshape(groups, 3)
    start = np.repeat(rng.dirichlet(np.full(4, 3), groups), 3, axis=0)
    columns = (rows.reshape(-1, 1) * start).reshape(groups, 3, 4).sum(axis=1)
    margins = Margins(rows, columns, columns.sum(axis=0))
    basis = basis_of(rng.standard_normal((2, 4)), margins.weights)
    return start, margins, basis, rng.standard_normal((5, 6 * groups)), 2 * rng.standard_normal(5)


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_a_step_keeps_the_margins_and_never_raises_the_error(seed, groups):
    start, margins, basis, slopes, errors = problem(seed, groups)
    found = improved(start, margins, basis, slopes, errors, np.zeros_like(start), 1e-3)
    flows = margins.rows[..., None] * found.reshape(groups, 3, 4)
    assert found.min() >= 0
    assert found.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert flows.sum(axis=1) == pytest.approx(margins.columns, abs=1e-12)
    after = errors + slopes @ ((found - start) @ basis.T).ravel()
    assert after @ after <= errors @ errors


@pytest.mark.parametrize("groups", [1, 2])
def test_repeated_steps_reach_the_optimum_of_a_general_solver(groups):
    start, margins, basis, slopes, first = problem(1, groups)

    def errors(G):
        return first + slopes @ ((G.reshape(start.shape) - start) @ basis.T).ravel()

    def constraints(G):
        G = G.reshape(groups, 3, 4)
        columns = (margins.rows[..., None] * G).sum(axis=1) - margins.columns
        return np.append(G.sum(axis=2) - 1, columns[:, 1:])

    wanted = minimize(
        lambda G: errors(G) @ errors(G),
        start.ravel(),
        bounds=[(0, 1)] * start.size,
        constraints={"type": "eq", "fun": constraints},
        tol=1e-12,
    )
    G, dual = start, np.zeros_like(start)
    for _ in range(200):
        G = improved(G, margins, basis, slopes, errors(G), dual, 1e-3)
    assert errors(G) @ errors(G) == pytest.approx(wanted.fun, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("rank", [None, 5])
def test_a_sharp_product_form_is_found_again(rank):
    truth = sharp_product_form(16, 4, seed=5)
    marginals = [truth.marginal(k) for k in range(16)]
    R0, R1 = truth.correlation(0), truth.correlation(1)
    fit = km.fit_correlations(marginals, R0, R1, "als", rank=rank)
    assert np.abs([fit.model.correlation(0) - R0, fit.model.correlation(1) - R1]).max() < 0.003
    assert (np.diff(fit.history) <= 0).all()
    assert fit.model.var() == pytest.approx(truth.var(), rel=1e-9)
    drawn = km.Trace(fit.model.sample(100_000, rng=0))
    assert drawn.correlation(0) == pytest.approx(R0, abs=0.03)


def test_the_rank_grows_until_the_targets_are_met():
    fit = km.fit_correlations([X] * 14, banded(14), method="als")
    assert fit.targets_met
    assert len(fit.model.coupling.weights) > 8


@pytest.mark.slow
def test_a_train_follows_signs_and_weights():
    signs = (-1) ** np.arange(12)
    R0 = np.outer(signs, signs) * (0.6 * banded(12) + 0.4 * np.eye(12))
    targets = [km.Target(k, l, R0[k, l], weight=1 + k) for k, l in np.ndindex(12, 12) if k < l]
    model = km.fit_targets([X] * 12, targets[::-1], method="tt").model
    assert model.correlation() == pytest.approx(R0, abs=0.002)


@pytest.mark.parametrize("method", ["als", "tt"])
def test_all_pairs_at_once_agree_with_elimination(rng, method):
    maps = [random_map(rng, 2 + k % 3) for k in range(12)]
    model = km.fit_correlations(maps, 0.01 * banded(12) + 0.99 * np.eye(12), method=method, tol=1)
    chain = chain_of(model.model.project(rng.permutation(12).tolist()))
    ports = [column.port_moments(1) for column in chain.columns]
    wanted = Statistics.crosses(chain, ports, [0, 1, 5])
    assert chain.crosses(ports, [0, 1, 5]) == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("method", ["als", "regimes"])
def test_a_time_limit_is_kept_and_reported(method):
    steps = []
    options = {"time_limit": 1e-6, "progress": lambda *step: steps.append(step)}
    with pytest.warns(km.KronmapWarning, match="time limit"):
        fit = km.fit_correlations([X] * 20, banded(20), method=method, **options)
    assert len(fit.history) == 1
    assert steps[-1] == (1, "done")
    assert fit.model.mean() == pytest.approx(np.ones(20))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_thousand_columns_fit_under_a_cap_on_memory():
    is_met, neighbours = run_python(THOUSAND, OPENBLAS_NUM_THREADS="1").split()
    assert is_met == "True"
    assert float(neighbours) == pytest.approx(0.125, abs=0.003)


@pytest.mark.parametrize("method", ["als", "tt"])
def test_columns_without_choice_or_with_endless_memory_keep_their_marginals(method):
    marginals = [X, km.PH.harmonic(3), km.PH.harmonic(2)]
    targets = [km.Target(0, 1, 0.2), km.Target(1, 1, 0.9, lag=5)]
    with pytest.warns(km.KronmapWarning, match="out of reach"):
        model = km.fit_targets(marginals, targets, method=method, expand="paths", rank=1).model
    assert model.var() == pytest.approx(np.ones(3), rel=1e-8)

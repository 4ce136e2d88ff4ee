"""Models in discrete time, beside sums over their probabilities and beside simulation."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from cases import random_dmap
from hypothesis import given, settings
from hypothesis import strategies as st

import kronmap as km

K = np.arange(3000)


def random_dph(rng, n, mass=1.0):
    gaps = random_dmap(rng, n).marginal()
    return km.DPH(mass * gaps.alpha, gaps.A)


def test_a_line_of_equal_phases_is_a_negative_binomial():
    found, law = km.convolve(*[km.DPH.geometric(0.3)] * 4), scipy.stats.nbinom(4, 0.3, loc=4)
    k = np.array([0, 3, 4, 4.5, 30, 1500])
    for name in "pmf", "cdf", "sf":
        assert getattr(found, name)(k) == pytest.approx(getattr(law, name)(k), rel=1e-10, abs=0)
    assert found.ppf([0.01, 0.5, 0.999]).tolist() == law.ppf([0.01, 0.5, 0.999]).tolist()
    assert [*found.moment([1, 2, 3]), found.var()] == pytest.approx(
        [*map(law.moment, (1, 2, 3)), law.var()]
    )
    assert found.pgf([0, 0.5]) == pytest.approx([0, (0.15 / 0.65) ** 4])
    assert found.sample(100_000, rng=0).mean() == pytest.approx(law.mean(), rel=0.01)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_closure_is_that_of_the_probabilities(seed):
    rng = np.random.default_rng(seed)
    a, b = random_dph(rng, 2, 0.8), random_dph(rng, 3)
    assert km.convolve(a, b).pmf(K[:50]) == pytest.approx(np.convolve(a.pmf(K), b.pmf(K))[:50])
    assert km.mixture([0.3, 0.7], [a, b]).pmf(K) == pytest.approx(0.3 * a.pmf(K) + 0.7 * b.pmf(K))
    assert km.minimum(a, b).sf(K) == pytest.approx(a.sf(K) * b.sf(K))
    assert km.maximum(a, b).cdf(K) == pytest.approx(a.cdf(K) * b.cdf(K))


def test_the_figures_of_a_process_are_those_of_its_joint_probabilities_and_samples(rng):
    process = km.DMAP([[0.7, 0.05], [0.05, 0.15]], [[0.25, 0], [0.1, 0.7]])
    pairs = np.stack(np.meshgrid(K[1:80], K[1:80], indexing="ij"), -1)
    chances = process.joint_pmf(pairs)
    assert process.joint_moment((2, 1)) == pytest.approx(
        (chances * pairs[..., 0] ** 2 * pairs[..., 1]).sum()
    )
    assert process.joint_moment((1, 2), 0) == pytest.approx(process.marginal().moment(3))
    gaps = process.sample(400_000, rng=rng)
    assert process.acf(2) == pytest.approx(np.corrcoef(gaps[2:], gaps[:-2])[0, 1], abs=0.006)
    counts = np.bincount(np.cumsum(gaps) // 7)[:-1]
    assert process.count_var([0, 7]) == pytest.approx([0, counts.var()], rel=0.02)
    assert process.dispersion() == pytest.approx(process.dispersion(10**9))
    assert process.thin(0.5).rate() == pytest.approx(process.rate() / 2)
    assert km.DMAP([[0.5]], [[0.5]]).loglik([5000, 1]) == pytest.approx(5001 * np.log(0.5))


@pytest.mark.parametrize("moments", [[3], [4, 17], [1.2, 3], [10, 400], [5, 60, 1500]])
def test_moments_are_matched(moments):
    found = km.match_moments(moments, discrete=True)
    assert isinstance(found, km.DPH)
    assert found.pmf(K) @ K[:, None] ** np.arange(1, len(moments) + 1) == pytest.approx(moments)


def test_other_forms_are_the_same_model(rng):
    B = np.array([[1.3, -0.3], [0.4, 0.6]])
    process = random_dmap(rng, 2)
    hidden = km.DRAP(*(np.linalg.solve(B, D @ B) for D in (process.D0, process.D1)))
    assert isinstance(km.markovian(hidden), km.DMAP)
    assert km.markovian(hidden).loglik([1, 4, 2]) == pytest.approx(process.loglik([1, 4, 2]))
    assert km.markovian(hidden.marginal()).pmf(K) == pytest.approx(process.marginal().pmf(K))
    twice = km.mixture([0.5, 0.5], [process.marginal()] * 2)
    assert km.minimal(twice).order == 2
    assert km.equivalent(twice, process.marginal())
    assert not km.equivalent(twice, twice.continuous)
    mixed = km.DPH([0.4, 0.6], np.diag([0.2, 0.9]))
    assert km.canonical_form(mixed).pmf(K) == pytest.approx(mixed.pmf(K))


def test_a_fit_is_as_likely_as_the_truth():
    truth = km.DPH([0.6, 0.1, 0.2], [[0.5, 0.5, 0], [0, 0.6, 0.3], [0, 0, 0.95]])
    counts = truth.sample(20_000, rng=0)
    assert km.fit_ph(counts, 3, discrete=True).loglik(counts) > truth.loglik(counts) - 0.5
    process = km.DMAP([[0.97, 0.002], [0.01, 0.4]], [[0.028, 0], [0.02, 0.57]])
    gaps = process.sample(20_000, rng=1)
    assert km.fit_dmap(gaps, 2).loglik(gaps) > process.loglik(gaps) - 1


@pytest.mark.parametrize("suffix", [".json", ".mat", ".R"])
def test_files_keep_the_model(rng, tmp_path, suffix):
    write, read = (km.save, km.load) if suffix == ".json" else (km.export, km.import_model)
    marks = {"a": [[0.6, -0.1], [0, 1]], "b": [[0.5, 0], [0.5, 0.5]]}
    for model in (
        random_dph(rng, 3, 0.9),
        random_dmap(rng, 3),
        km.DMAP([[0.25]], [[0.75]]),
        km.MG([2, -1], [[0.5, 0], [0, 0.25]]),
        km.DRAP([[0.5, 0], [0, 0.2]], [[0.55, -0.05], [-0.1, 0.9]]),
        km.MarkedRAP([[-1, 0], [0, -2]], marks),
    ):
        write(model, tmp_path / f"m{suffix}")
        again = read(tmp_path / f"m{suffix}")
        assert type(again) is type(model)
        assert km.equivalent(again, model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: km.DPH([1, 0], [[0.6, 0.6], [0, 0.5]]), "Row 0 of A sums to 1.2"),
        (lambda: km.DPH([1, 0], [[0.5, 0.5], [0, 1]]), "never ends"),
        (lambda: km.DMAP([[0.5]], [[0.4]]), "Row 0 of D0 . D1 sums to 0.9"),
        (lambda: km.DMAP([[-1]], [[1]]), r"D0\[0, 0\] is -1"),
        (lambda: km.stationary([[0.5, 0.4], [1, 0]], discrete=True), "row 0 sums to 0.9"),
        (lambda: km.stationary([[1.5, -0.5], [1, 0]], discrete=True), "row 0, column 1"),
        (lambda: km.transient(np.eye(2), [1, 0], 0.5, discrete=True), "whole numbers"),
        (lambda: km.QBD([[0.5]], [[0.1]], [[0.3]], discrete=True), "sums to 0.9, not 1"),
        (lambda: km.MG1([[[4]], [[-5]], [[1]]], discrete=True), "negative"),
        (lambda: km.fit_dmap([1, 0], 1), r"gaps\[1\] is 0"),
    ],
)
def test_a_matrix_that_is_not_stochastic_is_named(make, message):
    with pytest.raises(km.InvalidModelError, match=message):
        make()


@pytest.mark.parametrize("others", [1, 5])
def test_a_periodic_chain_in_factors_has_its_long_run_and_its_steps(rng, others):
    turn = np.roll(np.eye(3), 1, axis=1)
    factors = [rng.dirichlet(np.ones(4), 4) for _ in range(others)]
    P = km.kron(turn, *factors)
    x = km.stationary(P, discrete=True).reshape(3, 4, -1)
    assert x.sum(axis=2) == pytest.approx(
        np.tile(km.stationary(factors[0], discrete=True) / 3, (3, 1))
    )
    steps = [0, 7, 3001]
    found = km.transient(P, np.eye(1, P.shape[0])[0], steps, discrete=True).reshape(3, 3, 4, -1)
    for own, k in zip(found.sum(axis=3), steps, strict=True):
        assert own[k % 3] == pytest.approx(np.linalg.matrix_power(factors[0], k)[0])


def test_a_large_chain_stops_stepping_when_it_has_settled(rng):
    P = km.kron(*(rng.dirichlet(np.ones(4), 4) for _ in range(6)))
    late = km.transient(P, np.eye(1, 4**6)[0], 10**12, discrete=True)
    assert late == pytest.approx(km.stationary(P, discrete=True))


@pytest.mark.parametrize("n", [10, 1500])
def test_a_fair_walk_leaves_its_range_in_the_time_of_the_gamblers_ruin(n):
    P = sp.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(n + 1, n + 1)).tolil()
    P[0, 0] = P[n, n] = 0.5
    time = km.DPH.until(P, np.eye(1, n + 1, 3)[0], [0, n])
    assert time.mean() == pytest.approx(3 * (n - 3))
    assert time.pmf([2, 3, 4, 5]) == pytest.approx([0, 1 / 8, 0, 3 / 32])


def test_chains_of_levels_in_discrete_time_are_those_of_their_matrix(rng):
    down, local, up = np.split(rng.dirichlet([6, 6, 3, 3, 1, 1], 2), 3, axis=1)
    P = sum(np.kron(np.eye(200, k=k), B) for k, B in ((-1, down), (0, local), (1, up)))
    P[:2, :2] += down
    P[-2:, -2:] += up
    expected = km.stationary(P, discrete=True).reshape(200, 2)[3]
    assert km.QBD(down, local, up, discrete=True).level(3) == pytest.approx(expected)
    assert km.MG1([down, local, up], discrete=True).level(3) == pytest.approx(expected)
    assert km.GM1([up, local, down], discrete=True).level(3) == pytest.approx(expected)


@pytest.mark.parametrize(
    "kind", ["reduced", "factorial", "rising", "central", "normalized", "hankel"]
)
def test_each_kind_of_moments_leads_back(kind):
    raw = scipy.stats.gamma(2.5).moment
    moments = [raw(k) for k in range(1, 7)]
    assert km.convert_moments(km.convert_moments(moments, "raw", kind), kind) == pytest.approx(
        moments
    )
    assert km.convert_moments(moments, "raw", "central")[:3] == pytest.approx([2.5, 2.5, 5])


def test_a_tiny_chance_of_success_keeps_its_digits():
    tries = km.DPH.geometric(1e-12)
    assert [tries.mean(), tries.median()] == pytest.approx([1e12, np.log(2) * 1e12], rel=1e-9)

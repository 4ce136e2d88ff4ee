import itertools
import pickle

import numpy as np
import pytest
import scipy.integrate
from cases import COUPLINGS, coupled, stochastic

import kronmap as km

exact = {"rel": 1e-10, "abs": 1e-12}


@pytest.fixture(params=COUPLINGS)
def both(request, rng):
    return coupled(request.param, rng)


@pytest.mark.parametrize("lag", [0, 1, 3, 12])
def test_statistics_equal_the_dense_definition(both, lag):
    model, twin = both
    mean, square = (
        np.array([(twin.pi @ twin.row({k: twin.moment(k, m)})).sum() for k in range(3)])
        for m in (1, 2)
    )
    assert model.mean() == pytest.approx(mean, **exact)
    assert model.var() == pytest.approx(square - mean**2, **exact)
    for k, l in itertools.product(range(3), repeat=2):
        if k == l and lag == 0:
            continue
        covariance = (
            twin.expect(k, l, twin.moment(k, 1), twin.moment(l, 1), lag) - mean[k] * mean[l]
        )
        assert model.correlation(lag)[k, l] == pytest.approx(
            covariance / np.sqrt(model.var()[[k, l]].prod()), **exact
        )
        assert model.joint_moment(k, l, (2, 3), lag) == pytest.approx(
            twin.expect(k, l, twin.moment(k, 2), twin.moment(l, 3), lag), **exact
        )
        assert model.joint_cdf(k, l, 0.4, 1.3, lag) == pytest.approx(
            twin.expect(k, l, twin.cdf(k, 0.4), twin.cdf(l, 1.3), lag), **exact
        )
        assert model.joint_pdf(k, l, 0.4, 1.3, lag) == pytest.approx(
            twin.expect(k, l, twin.pdf(k, 0.4), twin.pdf(l, 1.3), lag), **exact
        )


def test_likelihood_and_initial_vector_equal_the_dense_ones(both):
    model, twin = both
    rows = model.sample(12, rng=1)
    assert model.loglik(rows) == pytest.approx(twin.loglik(rows), **exact)
    assert model.initial() == pytest.approx(twin.pi.reshape(-1, 12).sum(axis=0), **exact)
    assert model.initial(format="tt", tol=1e-9).to_dense().ravel() == pytest.approx(
        model.initial(), abs=1e-7
    )


def test_projections_are_exact_at_lag_three(both):
    model, _ = both
    for lag in (0, 1, 3):
        wanted = model.correlation(lag)[np.ix_([2, 0], [2, 0])]
        assert model.project([2, 0]).correlation(lag) == pytest.approx(wanted, **exact)
        if lag == 0:  # Theorem 1.
            assert model.project([2, 0], aggregate=True).correlation(lag) == pytest.approx(
                wanted, **exact
            )
    assert model.to_map(1).acf(3) == pytest.approx(model.correlation(3)[1, 1], **exact)


def test_samples_have_the_statistics(both):
    model, _ = both
    trace = km.Trace(model.sample(300_000, rng=0))
    assert trace.mean() == pytest.approx(model.mean(), rel=0.015)
    for lag in (0, 1, 3):
        assert trace.correlation(lag) == pytest.approx(model.correlation(lag), abs=0.01)
    assert np.array_equal(
        pickle.loads(pickle.dumps(model)).sample(9, rng=3), model.sample(9, rng=3)
    )


def test_distance_of_one_column_equals_that_of_its_map(rng):
    models = [coupled(kind, rng)[0].project([0]) for kind in ("explicit", "regimes")]
    assert km.density_distance(*models, 3) == pytest.approx(
        km.density_distance(*(m.to_map() for m in models), 3)
    )


def branches():
    columns = [
        km.Branches([0, 1, 4], [np.inf, 2, 30]),
        km.Branches([1, 2], [np.inf] * 2),
        km.Branches([0, 1], [np.inf] * 2, labels=["a", "b"]),
    ]
    mixes = [[[0.5, 0.5, 0], [0.1, 0.2, 0.7]], [[0.9, 0.1], [0.2, 0.8]], [[1, 0], [0.3, 0.7]]]
    return km.MDMAP(
        columns, km.Regimes([[0.9, 0.1], [0.2, 0.8]], mixes), names=["gap", "size", "<who>"]
    )


def test_constants_batches_and_labels():
    model = branches()
    trace, process = model.generate(200_000, start="2026-01-01", rng=0), model.to_map("gap")
    assert set(trace["size"]) == {1, 2}
    assert trace.labels == {"<who>": ("a", "b")}
    assert trace.correlation(1) == pytest.approx(model.correlation(1), abs=0.01)
    assert model.project([0, 1], aggregate=True).correlation(1) == pytest.approx(
        model.correlation(1)[:2, :2]
    )
    assert process.rate() == pytest.approx(1 / model.mean()[0])
    assert np.mean(process.sample(10**5, rng=0) == 0) == pytest.approx(
        model.marginal(0).cdf(0), abs=0.01
    )
    assert model.generate(duration="1h", rng=0).times[-1] == pytest.approx(3600, abs=10)
    assert "&lt;who&gt;" in model._repr_html_()
    assert len(list(itertools.islice(model, 70_000))) == 70_000


def test_distance_of_branches_equals_quadrature():
    a, b = (
        km.MDMAP([km.Branches(means, [2, 7])], km.Regimes([[1]], [[[0.3, 0.7]]]))
        for means in ([1, 3], [2, 2.5])
    )
    wanted = scipy.integrate.quad(
        lambda x: (a.marginal(0).pdf(x) - b.marginal(0).pdf(x)) ** 2, 0, 60
    )[0]
    assert km.density_distance(a, b, 1) == pytest.approx(wanted)


def test_fifty_columns_need_no_joint_space(rng):
    A = np.diag(-np.arange(1.0, 6))
    model = km.MDMAP(
        [A] * 50,
        km.ProductForm([0.5, 0.5], [[stochastic(rng, 5, 5) for _ in range(50)] for _ in range(2)]),
    )
    rows = km.Trace(model.sample(60_000, rng=0))
    assert rows.correlation(1) == pytest.approx(model.correlation(1), abs=0.025)
    with pytest.raises(km.TooLargeError):
        model.loglik(rows.values[:5])


@pytest.mark.parametrize(("make", "words"), [
    (lambda: km.MDMAP([[[-1]], [[-1]]], [[0.5]]), "Row 0"),
    (lambda: km.MDMAP([[[-1]]], np.eye(2)), "shape"),
    (lambda: km.MDMAP([-np.eye(2)], np.eye(2)), "closed class"),
    (lambda: km.Branches([1], [1.5]), "orders"),
    (lambda: km.MAP([[-1, 0.5], [0, -1]], [[0.501, 0], [1, 0]]), "Row 0.*repair"),
    (lambda: km.PH([1, 0], [[-1, 1], [0, 0]]), "state 0|state 1"),
    (lambda: km.PH([1], [[np.nan]]), "not a number"),
])  # fmt: skip
def test_invalid_models_name_the_fault(make, words):
    with pytest.raises(km.InvalidModelError, match=words):
        make()


def test_a_column_of_whole_numbers_is_sampled_as_such(rng):
    rows = np.c_[rng.exponential(1, 3000), rng.geometric(0.002, 3000)]
    sizes = km.fit(km.Trace(rows, ["gap", "size"]), regimes=1).model.sample(500, rng=0)[:, 1]
    assert (sizes == np.rint(sizes)).all()


@pytest.mark.parametrize("lag", [0, 2])
def test_a_conditional_density_is_the_joint_one_over_the_marginal(both, lag):
    model, twin = both
    joint = twin.expect(0, 1, twin.pdf(0, 0.4), twin.pdf(1, 1.3), lag)
    alone = (twin.pi @ twin.row({0: twin.pdf(0, 0.4)})).sum()
    assert model.conditional_pdf(0, 1, 0.4, 1.3, lag) == pytest.approx(joint / alone, **exact)

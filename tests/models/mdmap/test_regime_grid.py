"""A chain in factors against the same chain written out."""

import json

import numpy as np
import pytest
from cases import stochastic
from hypothesis import given, settings
from hypothesis import strategies as st

import kronmap as km

COLUMNS = [km.Branches([0.5, 2, 6], [2, 5, 9]), km.Branches([0, 1, 4], [np.inf, 3, 8])]


def both(rng, levels=3, groups=2, size=3):
    Q, points = stochastic(rng, levels, levels), stochastic(rng, groups * size, groups) ** 3
    points /= points.sum(axis=1, keepdims=True)
    mixes = [stochastic(rng, 4, 3)[rng.integers(4, size=levels * groups * size)] for _ in COLUMNS]
    P = np.kron(Q, points @ np.kron(np.eye(groups), np.full((1, size), 1 / size)))
    couplings = km.RegimeGrid(Q, points, mixes), km.Regimes(P, mixes)
    return [km.MDMAP(COLUMNS, own, names=["gap", "work"]) for own in couplings]


@settings(max_examples=25)
@given(st.integers(1, 3), st.integers(1, 9), st.integers(1, 3), st.integers(0, 99))
def test_a_grid_is_its_written_out_chain(levels, groups, size, seed):
    grid, dense = both(np.random.default_rng(seed), levels, groups, size)
    assert grid.coupling.transitions == pytest.approx(dense.coupling.transitions)
    assert grid.coupling.shares() == pytest.approx(dense.coupling.shares())
    for lag in (0, 1, 2, 300):
        assert grid.correlation(lag) == pytest.approx(dense.correlation(lag), abs=1e-12)
    rows = dense.sample(40, rng=seed)
    rows[::3, 1] = np.nan
    for found, wanted in zip(grid.filter(rows), dense.filter(rows), strict=True):
        assert found == pytest.approx(wanted)
    assert grid.impute(rows) == pytest.approx(dense.impute(rows))
    assert grid.impute(rows, rng=1)[1::3] == pytest.approx(rows[1::3])


def test_smoothing_in_parts_is_that_of_all_rows_at_once(rng, monkeypatch):
    grid, dense = both(rng)
    rows = grid.sample(60, rng=0)
    rows[::2, 1] = np.nan
    wanted = dense.impute(rows)
    monkeypatch.setattr("kronmap.models.mdmap.couplings.regimes.LOGLIK_ENTRIES", 1024)
    monkeypatch.setattr("kronmap.models.mdmap.inference.regimes._KEPT_CHANCES", 200)
    assert grid.impute(rows) == pytest.approx(wanted)


def test_draws_follow_the_chain(rng):
    Q, points = [[0.9, 0.1], [0.2, 0.8]], [[0.95, 0.05], [0.6, 0.4], [0.3, 0.7], [0.1, 0.9]]
    mixes = [np.eye(3)[[0, 0, 1, 2, 1, 1, 2, 2]], np.eye(3)[[1, 0, 2, 2, 1, 2, 2, 2]]]
    model = km.MDMAP(COLUMNS, km.RegimeGrid(Q, points, mixes))
    drawn = model.generate(200_000, rng=0)
    for lag in (0, 1, 3):
        assert drawn.correlation(lag) == pytest.approx(model.correlation(lag), abs=0.012)
    rows = np.vstack([drawn.values[:9], [np.nan, np.nan], drawn.values[10:20]])
    filled = [model.impute(rows, rng=seed)[9] for seed in range(1500)]
    assert np.mean(filled, axis=0) == pytest.approx(model.impute(rows)[9], rel=0.08)
    paths = model.forecast(rows[:9], paths=50_000, rng=0)
    assert paths.mean(axis=(0, 1)) == pytest.approx(model.impute(rows[:10])[9], rel=0.03)


def test_its_queue_is_that_of_the_written_out_chain(rng):
    grid, dense = (km.workload_queue(own, work="work", utilization=0.6) for own in both(rng))
    assert grid.wait.mean() == pytest.approx(dense.wait.mean())


def test_its_order_statistics_and_distances_are_those_too(rng):
    grid, dense = both(rng)
    assert km.maximum(grid).cdf(3) == pytest.approx(dense.joint_cdf(0, 1, 3, 3))
    other = both(rng, 2, 1, 2)[0]
    assert km.density_distance(grid, other, 3) == pytest.approx(
        km.density_distance(dense, other, 3)
    )


def test_points_that_tie_no_two_kept_columns_are_dropped(rng):
    mixes = [np.repeat(stochastic(rng, 2, 3), 4, axis=0), *(stochastic(rng, 8, 3) for _ in "ab")]
    coupling = km.RegimeGrid(stochastic(rng, 2, 2), np.ones((4, 1)), mixes)
    model = km.MDMAP([COLUMNS[0], COLUMNS[1], COLUMNS[0]], coupling)
    assert len(model.project([1, 2]).coupling.shares()) == 8
    assert len(model.project([0, 1]).coupling.shares()) == 2
    rows = model.sample(50, rng=0)
    rows[:, 2] = np.nan
    assert model.project([0, 1]).loglik(rows[:, :2]) == pytest.approx(model.loglik(rows))


def test_a_file_lists_each_mix_once(rng, tmp_path):
    grid, _ = both(rng)
    km.save(grid, tmp_path / "m.json")
    assert km.load(tmp_path / "m.json").correlation(1) == pytest.approx(grid.correlation(1))
    stored = json.loads((tmp_path / "m.json").read_text())
    assert max(map(len, stored["model"]["coupling"]["mixes"])) <= 4
    stored["model"]["coupling"]["chosen"][0][0] = 7
    (tmp_path / "m.json").write_text(json.dumps(stored))
    with pytest.raises(km.InvalidModelError, match="not listed"):
        km.load(tmp_path / "m.json")


def test_groups_must_divide_the_points():
    with pytest.raises(km.InvalidModelError, match="3 points do not make 2 equal groups"):
        km.RegimeGrid([[1.0]], np.full((3, 2), 0.5), [np.eye(3)])

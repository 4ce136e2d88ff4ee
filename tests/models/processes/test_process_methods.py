"""Each public method of a process, beside a sample, a closed form or its dense matrices."""

import numpy as np
import pytest
from cases import random_map

import kronmap as km
from kronmap.models.processes.marked import merged_marks


def marked(rng):
    process = random_map(rng, 2)
    shares = np.array([[0.9], [0.2]])
    return km.MarkedMAP(process.D0, {"a": shares * process.D1, "b": (1 - shares) * process.D1})


def test_a_marked_sample_has_the_rate_of_each_class(rng):
    process = marked(rng)
    gaps, labels = process.sample(200_000, rng=1)
    for label in "ab":
        assert np.sum(labels == label) / gaps.sum() == pytest.approx(process.rate(label), rel=0.02)


def test_superposed_marks_add_their_rates(rng):
    first, second = marked(rng), marked(rng)
    both = merged_marks(first, second)
    for label in "ab":
        assert both.rate(label) == pytest.approx(first.rate(label) + second.rate(label))


def test_scaled_batches_keep_their_sizes():
    slower = km.BatchMAP([[-2]], [[[1.5]], [[0.5]]]).scaled(4)
    gaps = slower.sample(100_000, rng=1)
    assert slower.rate() == pytest.approx((1.5 + 2 * 0.5) / 4)
    assert (gaps.mean(), np.mean(gaps == 0)) == pytest.approx((1.6, 0.2), rel=0.03)


def test_the_joint_transform_is_that_of_a_sample(rng):
    process = random_map(rng, 3)
    gaps = process.sample(400_000, rng=1)
    sampled = np.exp(-0.7 * gaps[:-1] - 2 * gaps[1:]).mean()
    assert process.joint_laplace([0.7, 2]) == pytest.approx(sampled, rel=0.01)


def test_a_superposition_of_rational_processes_is_that_of_their_markovian_forms(rng):
    parts = [random_map(rng, 2) for _ in range(2)]
    rational = km.superpose(*(part.similar([[1.5, -0.5], [0.2, 0.8]]) for part in parts))
    markovian = km.superpose(*parts)
    assert rational.scaled(3).rate() == pytest.approx(markovian.rate() / 3)
    assert rational.scaled(3).acf([1, 2]) == pytest.approx(markovian.acf([1, 2]), abs=1e-9)
    assert rational.sample(20_000, rng=1).mean() == pytest.approx(1 / markovian.rate(), rel=0.05)

"""Finite differences, against which every hand-written derivative is checked."""

import numpy as np
import pytest


def difference(function, x, direction, step=1e-6):
    """Return the central difference of `function` at `x` along `direction`."""
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def check_gradient(loss, x, rng, step=1e-6, rel=1e-5):
    """Check a function that returns its value and its gradient, along random directions."""
    _, gradient = loss(x)
    assert np.abs(gradient).max() > 1e-8
    for _ in range(3):
        direction = rng.standard_normal(np.shape(x))
        wanted = difference(lambda y: loss(y)[0], x, direction, step)
        floor = 0.1 * rel * np.linalg.norm(gradient)
        assert np.vdot(gradient, direction) == pytest.approx(wanted, rel=rel, abs=floor)


def keeping_margins(matrix, rng):
    """Return a random change of a matrix with no effect on its row and column sums."""
    change = rng.standard_normal(matrix.shape)
    change -= change.mean(axis=0)
    return change - change.mean(axis=1, keepdims=True)


def first_call(monkeypatch, owner, name, run):
    """Run until the optimiser `owner.name` is called, and return its arguments."""

    class Called(Exception):
        pass

    def stop(*arguments, **options):
        raise Called(arguments, options)

    monkeypatch.setattr(owner, name, stop)
    with pytest.raises(Called) as called:
        run()
    return called.value.args

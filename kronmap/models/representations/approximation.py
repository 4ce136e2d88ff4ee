"""A small, valid MAP near a RAP or a large MAP (Horvath), with analytic gradients.

(B0, B1) is the MAP that is sought. The objectives are the distances of `distances`. Either every
rate is free, or B0 is fixed by a marginal and only the flows from its exits to its entries move.
Source: Horvath (2015).
"""

from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.optimize import minimize

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, Seed, dense, whole_number
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.equations.margins import round_to_margins
from kronmap.linalg.equations.sylvester import Schur, sylvester_solver
from kronmap.models.distributions.phase_type import PH
from kronmap.models.processes.process import MAP, RAP, as_process
from kronmap.models.representations.distances import (
    AutocorrelationForm,
    Gaps,
    echo_overlap,
    geometric_sum,
    overlap,
    overlaps,
)
from kronmap.models.representations.moment_matching import mixtures

_LOG_RATES = (-25.0, 12.0)  # At a mean gap of 1.
_FLOOR = 1e-9  # Of independence, mixed in so that the chain has one closed class.


class Gradient(NamedTuple):
    """A value, and its derivatives by the initial vector and the two matrices of a MAP."""

    value: float
    by_alpha: Array
    by_B0: Array
    by_B1: Array


#: Takes (alpha, B0, B1), and gives a distance.
Objective = Callable[[Array, Array, Array], Gradient]


def _overlap_slopes(a: Gaps, b: Gaps, k: int) -> Gradient:
    """Return the overlap and its derivatives by b, from the same recursion run backwards."""
    forward = list(overlaps(a, b, k))
    solve = sylvester_solver(a.schur, b.schur.T)
    Z = np.ones(forward[0].shape)
    by_D0, by_D1 = np.zeros((2, *b.D1.shape))
    for Y in reversed(forward):
        by_D1 += Y.T @ a.D1 @ Z
        Z = solve(-a.D1 @ Z @ b.D1.T)
        by_D0 += Y.T @ Z
    return Gradient(float(a.alpha @ Z @ b.alpha), a.alpha @ Z, by_D0, by_D1)


def density_objective(target: RAP, k: int) -> Objective:
    """Return D_k, over the target's overlap with itself."""
    a = Gaps.of(target)
    own = overlap(a, a, k)

    def objective(alpha: Array, B0: Array, B1: Array) -> Gradient:
        b = Gaps(alpha, Schur.of(B0), B1)
        mixed = _overlap_slopes(a, b, k)
        alone = _overlap_slopes(b, b, k)
        return Gradient(
            (own - 2 * mixed.value + alone.value) / own,
            2 * (alone.by_alpha - mixed.by_alpha) / own,
            2 * (alone.by_B0 - mixed.by_B0) / own,
            2 * (alone.by_B1 - mixed.by_B1) / own,
        )

    return objective


def acf_objective(target: RAP) -> Objective:
    """Return D_acf, with its derivative by B1 alone: the marginal must be fixed."""
    a = AutocorrelationForm.of(target)
    own = echo_overlap(a, a)

    def slope(x: AutocorrelationForm, y: AutocorrelationForm) -> Array:
        right = geometric_sum(x.T, np.outer(x.right, y.right), y.T.T)
        return np.asarray(geometric_sum(y.T.T, np.outer(y.left, x.left), x.T) @ x.T @ right)

    def objective(alpha: Array, B0: Array, B1: Array) -> Gradient:
        times = np.linalg.inv(-B0)
        left = alpha @ times
        right = times.sum(axis=1)
        deviation = np.sqrt(2 * left @ right - left.sum() ** 2)
        b = AutocorrelationForm(
            left / deviation, (1 - _FLOOR) * (times @ B1 - alpha), right / deviation
        )
        value = own - 2 * echo_overlap(a, b) + echo_overlap(b, b)
        return Gradient(value, 0 * alpha, 0 * B0, 2 * times.T @ (slope(b, b) - slope(a, b)))

    return objective


def _free_map(objective: Objective, n: int, rng: np.random.Generator) -> tuple[float, MAP]:
    """Descend in the logarithms of all rates, from a random start."""

    def matrices(x: Array) -> tuple[Array, Array]:
        hidden, B1 = np.exp(x).reshape(2, n, n)
        np.fill_diagonal(hidden, 0)
        return hidden - np.diag(hidden.sum(axis=1) + B1.sum(axis=1)), B1

    def loss(x: Array) -> tuple[float, Array]:
        B0, B1 = matrices(x)
        times = np.linalg.inv(-B0)
        P = times @ B1
        alpha = np.linalg.solve((np.eye(n) - P + 1).T, np.ones(n))
        value, by_alpha, by_B0, by_B1 = objective(alpha, B0, B1)
        after = np.linalg.solve(np.eye(n) - P + alpha, by_alpha)  # Alpha moves with the rates.
        by_B0 = by_B0 + np.outer(alpha @ times, P @ after)
        by_B1 = by_B1 + np.outer(alpha @ times, after)
        slopes = np.stack([by_B0, by_B1]) - np.diag(by_B0)[:, None]
        value = max(value, 0) + 1e-13
        return float(np.log(value)), slopes.ravel() * np.exp(x) / value

    start = rng.normal(-2.5, 1.5, (2, n, n)) + rng.normal(0, 1, (n, 1))
    start[1] += 2.5 * np.eye(n)[rng.permutation(n) if rng.random() < 0.3 else np.arange(n)]
    found = minimize(
        loss,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_RATES] * start.size,
        options={"maxiter": 400, "ftol": 1e-8, "maxcor": 30},
    )
    return float(found.fun), MAP(*matrices(found.x))


def _on_marginal(
    objective: Objective, marginal: PH, rng: np.random.Generator | None
) -> tuple[float, MAP]:
    """Find the flows from exits to entries; for D_2 this is a convex quadratic program."""
    B0 = dense(marginal.A)
    visits = Inverse(-marginal.A).left(marginal.alpha)
    rows = np.flatnonzero(visits * marginal.exit_rates > 0)
    columns = np.flatnonzero(marginal.alpha)
    margins = [(visits * marginal.exit_rates)[rows], marginal.alpha[columns]]
    independent = np.outer(*margins)
    block = np.ix_(rows, columns)
    unit = np.sqrt(independent)  # Rare flows are then as easy to move as common ones.

    def arrivals(flows: Array) -> Array:
        B1 = np.outer(marginal.exit_rates, marginal.alpha)
        B1[block] = flows / visits[rows, None]
        return B1

    def loss(x: Array) -> tuple[float, Array]:
        try:
            value, _, _, slope = objective(
                marginal.alpha, B0, arrivals(x.reshape(unit.shape) * unit)
            )
        except ConvergenceError:  # A trial step left the polytope.
            return 1e6, x
        return value, (slope[block] / visits[rows, None] * unit).ravel()

    by_row = np.kron(np.eye(len(rows)), np.ones(len(columns)))
    by_column = np.kron(np.ones(len(rows)), np.eye(len(columns)))
    sums = np.vstack([by_row, by_column[1:]])  # The first column's sum follows from the others.
    sums = sums * unit.ravel()
    totals = np.append(margins[0], margins[1][1:])
    if rng is None:
        start = independent
    else:
        start = round_to_margins(independent * rng.lognormal(0, 3, unit.shape), margins)
    x = (start / unit).ravel()
    if min(unit.shape) > 1:
        constraint: Any = {"type": "eq", "fun": lambda x: sums @ x - totals, "jac": lambda _: sums}
        x = minimize(
            loss,
            x,
            jac=True,
            method="SLSQP",
            bounds=[(0, None)] * len(x),
            constraints=constraint,
            options={"ftol": 1e-15, "maxiter": 500},
        ).x
    flows = round_to_margins(np.maximum(x.reshape(unit.shape) * unit, 0), margins)
    flows = (1 - _FLOOR) * flows + _FLOOR * independent
    return loss((flows / unit).ravel())[0], MAP(B0, arrivals(flows), repair=True)


def _marginals(target: RAP, order: int, marginal: PH | str | None, unit: float) -> list[PH]:
    """Return the marginals to try, in the target's unit of time."""
    if isinstance(marginal, PH):
        return [marginal.scaled(1 / unit)]
    if marginal not in (None, "moments", "feedback-erlang"):
        raise InvalidModelError(
            f"marginal must be a PH, 'moments' or 'feedback-erlang', not {marginal!r}."
        )
    moments = np.asarray(target.marginal().moment(np.arange(1, 2 * order)))
    if moments.min() > 0 and (found := list(islice(mixtures(moments, marginal or "moments"), 4))):
        return found
    raise InvalidModelError(
        f"No distribution has the target's first {2 * order - 1} moments. Lower the order."
    )


def approximate(
    process: Any,
    order: int,
    k: int | str = 2,
    *,
    marginal: PH | str | None = None,
    starts: int = 8,
    rng: Seed = 0,
) -> MAP:
    """Return a valid MAP near a RAP or a larger MAP.

    Args:
        process: The target. It need not be a valid process.
        order: The order of the MAP; with a marginal from moments, its number of branches.
        k: The number of gaps in `density_distance`, or `"acf"` for `acf_distance`.
        marginal: By default every rate is free. A PH is kept as the marginal. `"moments"`, or
            `"feedback-erlang"` to allow such branches, matches 2 `order` - 1 moments first, as
            the paper does and as `"acf"` needs; that serves a queue better.
        starts: The number of random starts.
        rng: Seeds them.

    Returns:
        The nearest MAP that was found.

    Raises:
        InvalidModelError: No marginal of this order has the target's moments.

    Examples:
        >>> large = km.superpose(*[km.MAP.ipp(2, 1, 1)] * 3)
        >>> small = km.approximate(large, 2)
        >>> small.order, km.density_distance(large, small, 2) < 1e-3
        (2, True)
    """
    target = as_process(process)
    generator = np.random.default_rng(rng)
    order = whole_number(order, "order", 1)
    starts = whole_number(starts, "starts", 1)
    unit = 1 / target.rate()
    scaled = RAP(dense(target.D0) * unit, dense(target.D1) * unit, repair=True)
    if k == "acf":
        objective = acf_objective(scaled)
    else:
        objective = density_objective(scaled, whole_number(k, "k", 1))
    if marginal is None and k != "acf":
        results = [_free_map(objective, order, generator) for _ in range(starts)]
    else:
        marginals = _marginals(scaled, order, marginal, unit)
        tries: list[np.random.Generator | None] = [None]
        if k == "acf":  # This distance has local minima.
            tries += [generator] * (starts - 1)
        results = [_on_marginal(objective, ph, start) for ph in marginals for start in tries]
    _, nearest = min(results, key=lambda result: result[0])
    return cast(MAP, nearest.scaled(unit))

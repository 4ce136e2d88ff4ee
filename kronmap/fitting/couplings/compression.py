"""Replacing a coupling by a product form or a tensor train."""

from dataclasses import dataclass

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.fitting.couplings.factored.descent import descend
from kronmap.fitting.couplings.factored.factor_starts import product_start, train_start
from kronmap.fitting.couplings.factored.factors import Factors
from kronmap.fitting.couplings.factored.term_laws import product_law, train_law
from kronmap.fitting.couplings.goals import Goal, Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array, Seed, whole_number
from kronmap.linalg.memory import require_dense
from kronmap.models.mdmap.model import MDMAP, chain_of, inner_model


@dataclass(frozen=True)
class Compression:
    """The result of `compress`.

    Attributes:
        model: The same columns and marginals, with the new coupling.
        error: The largest total variation between the two models' joint distributions of the
            states of two columns, within a row or of consecutive rows.
        correlation_error: The largest difference in R0 and R1.

    Examples:
        >>> column = km.PH([0.5, 0.5], np.diag([-4, -1]))
        >>> model = km.fit_correlations([column] * 2, [[1, 0.1], [0.1, 1]], expand="none").model
        >>> round(km.compress(model, 1).correlation_error, 3)
        0.1
    """

    model: MDMAP
    error: float
    correlation_error: float


def _pair_tables(model: MDMAP, ports: list[Ports]) -> dict[tuple[int, int, int], Array]:
    """Return the joint distribution of the ports, for each pair of columns and each lag."""
    tables = {}
    for k, l, lag in np.ndindex(len(ports), len(ports), 2):
        if lag == 0 and k >= l:
            continue
        first = ports[k].mixes[:, :, None] * model.columns[k].port_moments(0)
        second = ports[l].mixes[:, :, None]
        left = np.repeat(first, len(second), axis=0)
        right = np.tile(second, (len(first), 1, 1))
        tables[k, l, lag] = chain_of(model).expect(k, l, left, right, lag).reshape(len(first), -1)
    return tables


def _table_goals(ports: list[Ports], tables: dict[tuple[int, int, int], Array]) -> Goals:
    """Make each entry of each table a goal, weighted as in a chi-squared distance."""
    # After the score, which the starts look at, function 1 + i picks port i.
    functions = [
        np.vstack([own.scores, np.eye(len(own.weights))])[:, :, None] * own.H for own in ports
    ]
    goals = []
    for (k, l, lag), table in tables.items():
        expected = np.outer(ports[k].weights, ports[l].weights) + 1e-3
        for i, j in np.ndindex(table.shape):
            weight = float(1 / expected[i, j])
            goals.append(Goal(k, l, lag, 1 + i, 1 + j, float(table[i, j]), weight))
    return Goals.of(goals, functions)


def _correlation_error(small: MDMAP, model: MDMAP) -> float:
    differences = [np.abs(small.correlation(lag) - model.correlation(lag)) for lag in (0, 1)]
    return float(np.nanmax(differences))


def compress(
    model: MDMAP, rank: int, *, form: str = "cp", sweeps: int = 800, rng: Seed = 0
) -> Compression:
    """Return the product form (`"cp"`) or tensor train (`"tt"`) nearest in all pairs of columns.

    In both forms a column's entry cannot depend on another column's exit, so for a coupling in
    which one column leads another the error stays above a floor, whatever the rank.

    Args:
        model: The model. A clock is kept as it is.
        rank: The number of terms.
        form: `"cp"` for a `ProductForm`, or `"tt"` for a `TrainForm`.
        sweeps: The most steps of the search.
        rng: Seeds the starts.

    Returns:
        The new model, and how far it is from the old.

    Raises:
        TooLargeError: The columns have more than 400 entry states in all.

    Examples:
        >>> column = km.PH([0.5, 0.5], np.diag([-4, -1]))
        >>> model = km.fit_correlations([column] * 2, [[1, 0.1], [0.1, 1]], expand="none").model
        >>> km.compress(model, 2).error < 0.001
        True
    """
    if form not in ("cp", "tt"):
        raise InvalidModelError(f"form must be 'cp' or 'tt', not {form!r}.")
    if model.clock is not None:
        inner = compress(inner_model(model), rank, form=form, sweeps=sweeps, rng=rng)
        timed = MDMAP(model.columns, inner.model.coupling, clock=model.clock)
        return Compression(timed, inner.error, _correlation_error(timed, model))
    rank = whole_number(rank, "rank", 1)
    ports = [Ports.of(column, chain_of(model).joint([k])) for k, column in enumerate(model.columns)]
    require_dense([sum(len(p.weights) for p in ports)] * 2, "The pairs of entry states", 400**2)
    tables = _pair_tables(model, ports)
    law = product_law if form == "cp" else train_law
    objective = Factors(ports, _table_goals(ports, tables), law, 0.0, None)

    generator = np.random.default_rng(rng)
    if form == "cp":
        starts = [product_start(objective, rank, generator, decompose=False) for _ in range(2)]
    else:
        starts = [train_start(objective, rank, generator) for _ in range(2)]
    tries = [descend(objective, start, sweeps, lambda _: None) for start in starts]
    small = MDMAP(model.columns, min(tries, key=lambda found: found.error).coupling)

    reached = _pair_tables(small, ports)
    error = max(np.abs(reached[key] - tables[key]).sum() / 2 for key in tables)
    return Compression(small, float(error), _correlation_error(small, model))

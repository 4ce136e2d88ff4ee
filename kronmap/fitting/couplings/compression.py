"""Replacing a coupling by a product form or a tensor train."""

from dataclasses import dataclass

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.fitting.couplings.factored.factor_starts import product_start, train_start
from kronmap.fitting.couplings.factored.factors import Factors, descend
from kronmap.fitting.couplings.factored.term_laws import product_law, train_law
from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array, Seed, whole_number
from kronmap.linalg.memory import require_dense
from kronmap.models.mdmap.model import MDMAP, chain_of


@dataclass(frozen=True)
class Compression:
    """The result of `compress`.

    Attributes:
        model: The same columns and marginals, with the new coupling.
        error: The largest total variation between the two models' joint distributions of the
            states of two columns, within a row or of consecutive rows.
        correlation_error: The largest difference in R0 and R1.
    """

    model: MDMAP
    error: float
    correlation_error: float


def _pair_tables(model: MDMAP, ports: list[Ports]) -> dict[tuple[int, int, int], Array]:
    """Return the joint distribution of the ports, for each pair of columns and each lag."""
    tables = {}
    for k, l, lag in np.ndindex(len(ports), len(ports), 2):
        if lag or k < l:
            first, second = ports[k].mixes, ports[l].mixes
            left = np.repeat(
                first[:, :, None] * model.columns[k].port_moments(0), len(second), axis=0
            )
            right = np.tile(second, (len(first), 1))[:, :, None]
            tables[k, l, lag] = (
                chain_of(model).expect(k, l, left, right, lag).reshape(len(first), -1)
            )
    return tables


def compress(
    model: MDMAP, rank: int, *, form: str = "cp", sweeps: int = 800, rng: Seed = 0
) -> Compression:
    """Return the product form (`"cp"`) or tensor train (`"tt"`) nearest in all pairs of columns.

    In both forms a column's entry cannot depend on another column's exit, so for a coupling in
    which one column leads another the error stays above a floor, whatever the rank.
    """
    if form not in ("cp", "tt"):
        raise InvalidModelError(f"form must be 'cp' or 'tt', not {form!r}.")
    ports = [Ports.of(column, chain_of(model).joint([k])) for k, column in enumerate(model.columns)]
    require_dense([sum(len(p.weights) for p in ports)] * 2, "The pairs of entry states", 400**2)
    tables, rows = _pair_tables(model, ports), []
    for (k, l, lag), table in tables.items():
        spread = np.outer(ports[k].weights, ports[l].weights) + 1e-3
        rows += [
            (k, l, lag, i + 1, j + 1, table[i, j], 1 / spread[i, j])
            for i, j in np.ndindex(table.shape)
        ]
    # Function 0 is the score, which the starts look at; the others pick one port each.
    functions = [np.vstack([p.scores, np.eye(len(p.weights))])[:, :, None] * p.H for p in ports]
    goals = Goals.of(np.array(rows).T, functions)
    objective = Factors(ports, goals, product_law if form == "cp" else train_law, 0.0, None)
    rank, generator = whole_number(rank, "rank", 1), np.random.default_rng(rng)
    starts = [
        (
            product_start(objective, rank, generator, False)
            if form == "cp"
            else train_start(objective, rank, generator)
        )
        for _ in range(2)
    ]
    coupling = min(
        (descend(objective, *start, sweeps, lambda _: None) for start in starts),
        key=lambda found: found[2][-1],
    )[0]
    small = MDMAP(model.columns, coupling)
    error = max(
        np.abs(table - tables[key]).sum() / 2 for key, table in _pair_tables(small, ports).items()
    )
    return Compression(
        small,
        float(error),
        float(np.nanmax([np.abs(small.correlation(j) - model.correlation(j)) for j in (0, 1)])),
    )

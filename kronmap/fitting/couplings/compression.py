"""Replacing a coupling by a product form or a tensor train."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.fitting.budget import Budget
from kronmap.fitting.couplings.factored.alternation import Allowance
from kronmap.fitting.couplings.factored.search import FactorSearch
from kronmap.fitting.couplings.goals import SCORE, Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.fitting.result import Progress
from kronmap.linalg.arrays import Array, Seed, whole_number
from kronmap.linalg.memory import require_dense
from kronmap.models.mdmap.model import MDMAP, chain_of, described_like, without_bands
from kronmap_kernels.threads import single_blas_thread

_MOST_STATES = 20_000
_GOALS_OF_A_COLUMN = 800
_SHAPE_WEIGHT = 0.3  # Of the goals that are no correlations.
_ENOUGH = 2e-4


@dataclass(frozen=True)
class Compression:
    """A model with a compressed coupling, and the error that this has made.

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


def _pair_tables(model: MDMAP) -> Iterator[tuple[int, int, int, Array]]:
    """Yield two columns, a lag, and the joint distribution of their entry states."""
    chain = chain_of(model)
    for k, l in np.ndindex(len(model.columns), len(model.columns)):
        if k < l:
            yield k, l, 0, chain.joint([k, l])
        yield k, l, 1, chain.next_table(k, l)


def _functions(ports: Ports, most: int) -> Array:
    """Return the score, and ever finer functions of the port, which are orthonormal.

    If all are taken, the squared error of their products is the chi-squared distance.
    """
    count = len(ports.weights)
    places = (np.argsort(np.argsort(ports.scores)) + 0.5) / count
    waves = np.cos(np.pi * np.outer(places, np.arange(2, count + 1)))
    roots = np.sqrt(ports.weights)[:, None]
    basis = np.linalg.qr(roots * np.column_stack([np.ones(count), ports.scores, waves]))[0] / roots
    return np.vstack([ports.scores, basis.T[2 : most + 1]])


def _goals(model: MDMAP, ports: Sequence[Ports]) -> Goals:
    """Return the model's mean products of as many functions as its number of columns allows."""
    most = max(math.isqrt(_GOALS_OF_A_COLUMN // (3 * len(ports))), 1)
    functions = [_functions(own, most) for own in ports]
    by_state = [own @ column.mixes for own, column in zip(functions, ports, strict=True)]
    fields = []
    for k, l, lag, table in _pair_tables(model):
        products = by_state[k] @ table @ by_state[l].T
        fields += [(k, l, lag, f, g, value) for (f, g), value in np.ndenumerate(products)]
    *places, values = np.array(fields).T
    k, l, lag, f, g = np.array(places, int)
    weights = np.where((f == SCORE) & (g == SCORE), 1, _SHAPE_WEIGHT)
    matrices = [own[:, :, None] * column.H for own, column in zip(functions, ports, strict=True)]
    return Goals(k, l, lag, f, g, values, weights, matrices)


def _correlation_error(small: MDMAP, model: MDMAP) -> float:
    differences = [np.abs(small.correlation(lag) - model.correlation(lag)) for lag in (0, 1)]
    return float(np.nanmax(differences))


def compress(
    model: MDMAP,
    rank: int,
    *,
    form: str = "cp",
    sweeps: int = 800,
    rng: Seed = 0,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Compression:
    """Return the product form (`"cp"`) or tensor train (`"tt"`) nearest in all pairs of columns.

    In both forms a column's entry cannot depend on another column's exit, so for a coupling in
    which one column leads another the error stays above a floor, whatever the rank.

    Args:
        model: The model. A clock is kept, but not its bands.
        rank: The number of terms.
        form: `"cp"` for a `ProductForm`, or `"tt"` for a `TrainForm`.
        sweeps: The most steps of the search.
        rng: Seeds the starts.
        progress: Called with the share done and a few words.
        time_limit: Seconds after which the search wraps up with the best model so far.

    Returns:
        The new model, and how far it is from the old.

    Raises:
        TooLargeError: The columns have more than 20,000 states in all.

    Examples:
        >>> column = km.PH([0.5, 0.5], np.diag([-4, -1]))
        >>> model = km.fit_correlations([column] * 2, [[1, 0.1], [0.1, 1]], expand="none").model
        >>> km.compress(model, 2).error < 0.001
        True
    """
    if form not in ("cp", "tt"):
        raise InvalidModelError(f"form must be 'cp' or 'tt', not {form!r}.")
    if model.clock is not None:
        inner = compress(
            MDMAP(model.columns, model.coupling),
            rank,
            form=form,
            sweeps=sweeps,
            rng=rng,
            progress=progress,
            time_limit=time_limit,
        )
        timed = described_like(
            model, MDMAP(model.columns, inner.model.coupling, clock=without_bands(model).clock)
        )
        return Compression(timed, inner.error, _correlation_error(timed, model))
    rank = whole_number(rank, "rank", 1)
    ports = [Ports.of(column, chain_of(model).joint([k])) for k, column in enumerate(model.columns)]
    states = sum(column.states for column in model.columns)
    require_dense([states], "The list of all columns' states", _MOST_STATES)
    allowance = Allowance(whole_number(sweeps, "sweeps", 1), _ENOUGH, Budget(time_limit, progress))
    with single_blas_thread():
        goals = _goals(model, ports)
        search = FactorSearch(
            ports, goals, form == "tt", rank, allowance, np.random.default_rng(rng)
        )
        small = described_like(model, MDMAP(model.columns, search.fit().coupling))
        tables = zip(_pair_tables(small), _pair_tables(model), strict=True)
        error = max(np.abs(found[-1] - wanted[-1]).sum() / 2 for found, wanted in tables)
    return Compression(small, float(error), _correlation_error(small, model))

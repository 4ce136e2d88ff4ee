"""Long-run properties of a model whose distribution is held as a tensor train."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from kronmap.compose.guarded.groups import NoFactorsError
from kronmap.compose.long_run import train_of
from kronmap.compose.modules import Modules
from kronmap.errors import ConvergenceError, InvalidModelError, TooLargeError, warn
from kronmap.io.prism.checker import reward_items
from kronmap.io.prism.expressions import Scope
from kronmap.io.prism.modules import Description, RewardItem
from kronmap.linalg.markov.stationary import settings_of
from kronmap.linalg.markov.trains.solver import MOST_RANK, TrainSolution
from kronmap.linalg.trains.formats import TensorTrain

WANTED = 1e-3  # The relative error of a figure.
_LOW_RANK = 48
_TOLS = 1e-4, 1e-5, 1e-6


class TrainChecker:
    """Tightens the train until its rougher twin gives nearly the same figure."""

    def __init__(self, description: Description) -> None:
        self._description = description
        tables = description.tables()
        if description.is_discrete or tables.start is not None:
            raise InvalidModelError("format='tt' takes a ctmc whose variables start independently.")
        try:
            self._modules = Modules(tables)
        except NoFactorsError as error:
            raise InvalidModelError(f"This model has no tensor train: {error}.") from None
        self._trains: dict[tuple[float, int], TrainSolution | None] = {}

    def _items(self, tree: Any, scope: Scope) -> list[RewardItem]:
        kind = getattr(tree, "data", None)
        is_steady = kind == "long_run" or (kind == "reward" and tree.children[-2].data == "steady")
        if not is_steady or tree.children[-3].children or tree.children[-1]:
            raise InvalidModelError("format='tt' answers S=? [ ... ] and R=? [ S ].")
        if kind == "reward":
            return reward_items(self._description, tree.children[1], scope)
        condition = scope.code(tree.children[-2], "bool", "a condition on states")
        if max(condition.variables, default=0) >= len(self._description.variables):
            raise InvalidModelError('format=\'tt\' does not know "init" and "deadlock".')
        return [RewardItem(None, condition, "")]

    def answer(self, tree: Any, scope: Scope, exactly: Callable[[], float]) -> float:
        """Return the value of `S` or of `R [ S ]`, with a warning if it may be off.

        If trains of low rank do not give it, `exactly` is asked before those of high rank.
        """
        items = self._items(tree, scope)
        labels = np.array([label for label, _ in self._description.actions], str)

        def figure(train: TensorTrain) -> float:
            chosen = (None if own.action is None else labels == own.action for own in items)
            pairs = zip(items, chosen, strict=True)
            return sum(self._modules.mean(train, own.value, actions) for own, actions in pairs)

        value, error = self._tightened(figure, _LOW_RANK)
        if not error <= WANTED:
            with suppress(TooLargeError):
                return exactly()
            value, error = min(
                (value, error), self._tightened(figure, MOST_RANK), key=lambda own: own[1]
            )
        if error == math.inf:
            raise ConvergenceError(
                f"No tensor train of rank up to {MOST_RANK} holds this model, and its states are"
                " too many for an array. Put modules that interact next to each other, or simulate."
            )
        if not error <= WANTED:
            warn(f"As a tensor train, this figure may be off by a share of {min(error, 1):.0e}.")
        return value

    def _tightened(self, figure: Callable[[TensorTrain], float], rank: int) -> tuple[float, float]:
        """Return the figure and its relative error, from the first train that is fine enough."""
        value, error = math.nan, math.inf
        for tol in _TOLS:
            found = self._train(tol, rank)
            if found is None:
                break
            value = figure(found.vector)
            error = abs(value - figure(found.twin)) / (abs(value) or 1)
            if error <= WANTED:
                break
        return value, error

    def _train(self, tol: float, rank: int) -> TrainSolution | None:
        if (tol, rank) not in self._trains:
            self._trains[tol, rank] = None
            with suppress(ConvergenceError, InvalidModelError):
                self._trains[tol, rank] = train_of(
                    self._modules.wiring, settings_of("tt", tol), rank
                )
        return self._trains[tol, rank]

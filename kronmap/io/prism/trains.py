"""Long-run properties of a model whose distribution is held as a tensor train."""

from contextlib import suppress
from typing import Any

import numpy as np

from kronmap.compose.guarded.groups import NoFactorsError
from kronmap.compose.long_run import train_of
from kronmap.compose.modules import Modules
from kronmap.errors import ConvergenceError, InvalidModelError, warn
from kronmap.io.prism.checker import reward_items
from kronmap.io.prism.expressions import Scope
from kronmap.io.prism.modules import Description, RewardItem
from kronmap.linalg.markov.stationary import settings_of
from kronmap.linalg.markov.trains.solver import TrainSolution
from kronmap.linalg.trains.formats import TensorTrain

WANTED = 1e-3  # The relative error of a figure.
_TOLS = 1e-2, 1e-3, 1e-4, 1e-5  # A figure is often far more accurate than the residual.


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
        self._trains: list[TrainSolution] = []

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

    def answer(self, tree: Any, scope: Scope) -> float:
        """Return the value of `S` or of `R [ S ]`, with a warning if it may be off."""
        items = self._items(tree, scope)
        labels = np.array([label for label, _ in self._description.actions], str)

        def figure(train: TensorTrain) -> float:
            chosen = (None if own.action is None else labels == own.action for own in items)
            pairs = zip(items, chosen, strict=True)
            return sum(self._modules.mean(train, own.value, actions) for own, actions in pairs)

        if not self._trains:
            self._tighten()
        while True:
            value, rough = figure(self._trains[-1].vector), figure(self._trains[-1].twin)
            error = abs(value - rough) / (abs(value) or 1.0)
            count = len(self._trains)
            with suppress(ConvergenceError):
                if error > WANTED and count < len(_TOLS):
                    self._tighten()
            if len(self._trains) == count:
                break
        if not error <= WANTED:
            warn(f"As a tensor train, this figure may be off by a share of {min(error, 1):.0e}.")
        return value

    def _tighten(self) -> None:
        settings = settings_of("tt", _TOLS[len(self._trains)])
        self._trains.append(train_of(self._modules.wiring, settings))

"""The fit of a product form or a train, in two stages.

First the rows are taken as independent. Then no exit matters, so sweeps are cheap, and the terms
and their number are found. Goals at later lags then add a term that remembers, and the exits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kronmap.fitting.couplings.factored import starts
from kronmap.fitting.couplings.factored.alternation import Allowance, Alternation
from kronmap.fitting.couplings.factored.columns import ColumnGoals
from kronmap.fitting.couplings.factored.layout import ColumnLayout, Terms
from kronmap.fitting.couplings.fitted import FittedCoupling
from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_dense

_FIRST_RANK = 8
_MOST_TERMS = 128
_MOST_TRAIN_TERMS = 16
_FAR = 6  # Times the error that is enough.
_MOST_CELLS = 400  # Exits times terms, for ten columns. Their cube is the cost of a column.
_GROWN_BY_EXITS = 16  # Terms. More hardly help the goals at later lags.
_MOST_EXITS = 8  # More are merged...
_FEWER_EXITS = 4  # ...and to these...
_MANY_COLUMNS = 64  # ...beyond so many columns.
_MOST_KEPT_EXITS = 64
_FEW_COLUMNS = 6
_HASTY = 0.3  # The gain of a window of sweeps below which the rank grows...
_PATIENT = 0.03  # ...and at the last rank, below which the search ends.
_IMPATIENT = 0.12  # The same where sweeps are costly.
_WORTH_GROWING = 0.8  # The last doubling must have left no more of the squared error.


class _StartForm(NamedTuple):
    """A start: its form, and whether one of its terms is set aside to remember."""

    is_train: bool
    remembers: bool = True
    decomposes: bool = True


@dataclass(frozen=True)
class FactorSearch:
    """The search for a coupling in product or train form, over several starts and ranks.

    Attributes:
        rank: The terms. Without it they are doubled until the goals are met.
        kept: For each column, the flows from exits to ports that its own MAP must keep.
    """

    ports: Sequence[Ports]
    goals: Goals
    is_train: bool
    rank: int | None
    allowance: Allowance
    rng: np.random.Generator
    penalty: float = 0.0
    kept: Sequence[Array] | None = None

    @cached_property
    def _plain(self) -> ColumnLayout:
        return ColumnLayout(self.ports, self.goals.functions, 1)

    @cached_property
    def _layout(self) -> ColumnLayout:
        if self.kept is not None:
            exits = max(map(len, self.kept))
            require_dense([exits], "A kept MAP's list of exits", _MOST_KEPT_EXITS)
            return ColumnLayout(self.ports, self.goals.functions, exits, self.kept)
        if not self.goals.lag.any():
            return self._plain
        exits = _MOST_EXITS if len(self.ports) <= _MANY_COLUMNS else _FEWER_EXITS
        return ColumnLayout(self.ports, self.goals.functions, exits)

    def _recipes(self) -> list[_StartForm]:
        """Return the starts to try; more of them for few columns."""
        recipes = [_StartForm(self.is_train)]
        if len(self.ports) <= _FEW_COLUMNS:
            recipes += [
                _StartForm(False, remembers=False),
                _StartForm(False, False, decomposes=False),
            ]
        return recipes

    def _first_terms(self, layout: ColumnLayout, recipe: _StartForm, rank: int) -> Terms:
        within = self.goals.at_lag(0)
        if recipe.is_train:
            return starts.train_start(layout, within, rank, self.rng)
        if recipe.decomposes and starts.can_decompose(layout):
            return starts.decomposed_start(layout, within, rank, self.rng)
        return starts.product_start(layout, within, rank, self.rng)

    def _grown(
        self,
        layout: ColumnLayout,
        goals: Goals,
        start: Terms,
        most: int,
        patience: float = _PATIENT,
    ) -> Alternation:
        """Alternate, and double the terms up to `most` for as long as that pays."""
        search = Alternation(ColumnGoals(layout, goals, self.penalty), start)
        before = np.inf
        while (rank := search.best.rank) < most:
            search.run(self.allowance, _HASTY)
            is_done = search.largest < self.allowance.enough or not search.settled
            if is_done or search.squared > _WORTH_GROWING * before:
                break
            before = search.squared
            search.best = starts.split(search.best, min(2 * rank, most))
            search.trial = starts.shaken(layout, search.best, self.rng)
        if layout is not self._plain and len(self.ports) > _FEW_COLUMNS:
            patience = max(patience, _IMPATIENT)
        search.run(self.allowance, patience)
        return search

    def _first_stage(
        self, layout: ColumnLayout, goals: Goals, recipe: _StartForm, most: int
    ) -> Alternation:
        """Where a train misses, try a product form: it suits columns that share factors."""
        first = most if self.rank else min(_FIRST_RANK, most)
        start = self._first_terms(layout, recipe, first)
        if not recipe.is_train:
            return self._grown(layout, goals, start, most)
        train = self._grown(layout, goals, start, max(first, min(most, _MOST_TRAIN_TERMS)), _HASTY)
        if train.largest > _FAR * self.allowance.enough:
            product = self._first_stage(layout, goals, _StartForm(False), most)
            if product.squared < train.squared:
                return product
        train.run(self.allowance, _PATIENT)
        return train

    def _from(self, recipe: _StartForm) -> Alternation:
        layout = self._layout
        cells = _MOST_CELLS / np.cbrt(max(len(self.ports) / 10, 1))
        most = self.rank or int(np.clip(cells / layout.H.shape[2], _FIRST_RANK, _MOST_TERMS))
        self.allowance.used = 0
        if layout is self._plain or self.kept is not None:
            return self._first_stage(layout, self.goals, recipe, most)

        spare = int(recipe.remembers and most > 2)
        with self.allowance.share(0.5):
            start = self._first_stage(self._plain, self.goals.at_lag(0), recipe, most - spare).best
        if spare:
            start = starts.with_memory(layout, self.goals, start)
        else:
            start = starts.by_exits(layout, start, self.rng)
        return self._grown(layout, self.goals, start, min(most, max(_GROWN_BY_EXITS, start.rank)))

    def fit(self) -> FittedCoupling:
        """Search, and return the coupling."""
        tries = []
        for recipe in self._recipes():
            tries.append(self._from(recipe))
            if tries[-1].largest < 2 * self.allowance.enough or not self.allowance.budget.left():
                break
        search = min(tries, key=lambda found: found.squared)
        terms = starts.as_train(search.best) if self.is_train else search.best
        history = search.history or [search.squared]
        return FittedCoupling(self._layout.coupling(terms), search.settled, history)

"""Quasi-birth-death processes, as users give them: as matrices, operators or functions."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError, UnstableQueueError, warn
from kronmap.linalg.arrays import Array, Matrix, positive_number, whole_number
from kronmap.linalg.memory import require_dense
from kronmap.linalg.operators.operator import as_operator, identity
from kronmap.queues.distributions import GeometricCount
from kronmap.queues.solvers.qbd.chain import MOST_LEVELS, Blocks, Levels
from kronmap.queues.structured.blocks import (
    dense_block,
    is_lazy,
    require_rates,
    require_shape,
    require_zero_sums,
)
from kronmap.queues.structured.drift import rising_error, survey
from kronmap.queues.structured.projected import LazyBlocks, ProjectedLevels

_NAMES = ("local", "up", "down")
_FIRST_CUT = 32
_DEEPEST_CUT = 2**15
_DEEPEST_LAZY_CUT = 2**8
_NEVER = 1e-10  # Of the fourth moment: what the highest level of a cut process may hold.


def _is_function(block: Any) -> bool:
    return callable(block) and not hasattr(block, "shape")


class QBD:
    """A chain on levels 0, 1, 2, ... that moves by at most one level, solved when it is built.

    Each block is a matrix, an operator, or a function that gives one for each level. Operators and
    sparse matrices of more than 1,024 phases are never formed, but projected on a few vectors.

    Args:
        down: The moves to the level below.
        local: The moves within a level, with the diagonal.
        up: The moves to the level above.
        boundary: For each irregular level k, from 0, the triple (local of k, up from k, down from
            k + 1). Their sizes may differ, unless they are projected. By default a move down from
            level 0 stays there.
        levels: The highest level, for a finite process. A move up from it stays there. If blocks
            are functions and this is None, the chain ends at the first level without a move up;
            or it is cut where it hardly ever comes, if it drifts down from there to level 2^24.
        tol: The relative error that a projection must reach; a larger one gives a warning.
        method: `"exact"` or `"projected"`, whatever the size of the blocks.
        discrete: The blocks are the chances of one step, whose rows sum to 1.

    Attributes:
        R: The rate matrix of an infinite process: level k + 1 is level k times R. It is None if
            the blocks are projected, or depend on the level.
        G: The phase in which the level below is first reached; None where R is.
        residual: Of the equation for G, relative to the rates.
        error: The estimated relative error of the level's moments.
        distribution: That of the level, with `pmf`, `sf`, `ppf`, `mean` and `moment`.

    Raises:
        UnstableQueueError: An infinite process does not drift down.
        InvalidModelError: The blocks do not fit together, or their rows do not sum to zero.

    Examples:
        >>> km.QBD(down=[[2]], local=[[-3]], up=[[1]]).distribution.pmf([0, 1, 2])
        array([0.5  , 0.25 , 0.125])
        >>> km.QBD(lambda k: [[k]], lambda k: [[-3 - k]], [[3]]).distribution.mean()
        3.0
    """

    R: Any = None
    G: Any = None
    residual: float = 0.0
    error: float = 0.0

    def __init__(
        self,
        down: Matrix,
        local: Matrix,
        up: Matrix,
        *,
        boundary: Sequence[Sequence[Matrix]] | None = None,
        levels: int | None = None,
        tol: float = 1e-6,
        method: str | None = None,
        discrete: bool = False,
    ) -> None:
        if method not in (None, "exact", "projected"):
            raise InvalidModelError(f"method must be 'exact' or 'projected', not {method!r}.")
        self._is_discrete = discrete
        self._tol = positive_number(tol, "tol")
        given = dict(zip(_NAMES, (local, up, down), strict=True))
        boundary = list(boundary or ())
        if not all(hasattr(triple, "__len__") and len(triple) == 3 for triple in boundary):
            raise InvalidModelError(
                "boundary must be a list of (local, up, down) matrices, one triple for each level."
            )
        first = max(len(boundary), 1)
        is_large = any(is_lazy(b(first) if _is_function(b) else b) for b in given.values())
        self._is_lazy = is_large if method is None else method == "projected"
        self._boundary = [
            [
                self._made(block, f"{name} of boundary[{k}]")
                for name, block in zip(_NAMES, triple, strict=True)
            ]
            for k, triple in enumerate(boundary)
        ]
        by_level = {name: self._by_level(block, name) for name, block in given.items()}
        self._at = {name: cache(own) for name, own in by_level.items()}
        self.local, self.up, self.down = (
            block if _is_function(block) or discrete else self._at[name](0)
            for name, block in given.items()
        )
        if levels is not None:
            levels = whole_number(levels, "levels", first)
            require_dense([levels], "The list of levels", MOST_LEVELS)
        if not any(map(_is_function, given.values())):
            self._solve(first, levels)
        elif levels is None:
            self._solve_until_never_reached(first, *survey(by_level, first))
        else:
            self._solve(levels, levels)
        del self._at, self._boundary
        if self._is_lazy and not self.error <= self._tol:
            warn(
                f"The projection stalled at an estimated error of {self.error:.1e}, not {tol:.0e}."
            )

    def _made(self, block: Matrix, name: str) -> Matrix:
        made = as_operator(block, name) if self._is_lazy else dense_block(block, name)
        if self._is_discrete and isinstance(made, np.ndarray):
            require_rates(made, name)
        if not (self._is_discrete and name.startswith("local")):
            return made
        n = made.shape[0]
        require_shape(made, name, (n, n))
        return made - (identity(n) if self._is_lazy else np.eye(n))

    def _by_level(self, block: Any, name: str) -> Callable[[int], Matrix]:
        if _is_function(block):
            return lambda k: self._made(block(k), f"{name}({k})")
        made = self._made(block, name)
        return lambda k: made

    def _step(self, k: int) -> list[Matrix]:
        """Return the moves within level k, up from it, and down into it."""
        if k < len(self._boundary):
            return self._boundary[k]
        local, up, down = (self._at[name] for name in _NAMES)
        within = local(k)
        if k == 0 and down(0).shape == within.shape:
            within = within + down(0)
        return [within, up(k), down(k + 1)]

    def _checked_steps(self, irregular: int, is_cut: bool) -> list[list[Matrix]]:
        """Return the steps of the irregular levels, and last the regular or the highest one."""
        steps = [self._step(k) for k in range(irregular)]
        steps.append([self._at[name](irregular) for name in _NAMES])
        sizes = [local.shape[0] for local, _, _ in steps]
        if self._is_lazy:
            sizes = [sizes[-1]] * len(sizes)
        for k, (local, up, down) in enumerate(steps):
            n = sizes[k]
            above = sizes[min(k + 1, irregular)]
            require_shape(local, f"local of level {k}", (n, n))
            require_shape(up, f"up from level {k}", (n, above))
            if k < irregular or not is_cut:
                require_shape(down, f"down into level {k}", (above, n))
        for k, (local, up, _) in enumerate(steps if is_cut else [*steps, steps[-1]]):
            below = {"down": steps[k - 1][2]} if k else {}
            require_zero_sums(
                {"local": local, "up": up, **below}, f"level {k}", int(self._is_discrete)
            )
        return steps

    def _solve(self, irregular: int, highest: int | None) -> None:
        steps = self._checked_steps(irregular, irregular == highest)
        self._projection = None
        if self._is_lazy:
            *lazy, last = (LazyBlocks(*step) for step in steps)
            self._projection = ProjectedLevels(lazy, last, highest, self._tol)
            self._levels = self._projection.small
            self.error = self._projection.error
        else:
            *formed, regular = (Blocks(*step) for step in steps)
            self._levels = Levels(formed, regular, highest)
            self.error = self._levels.error
            self.R = self._levels.R
            self.G = self._levels.G
        self.residual = self._levels.residual

    def _solve_until_never_reached(self, first: int, ceiling: float, last_rise: int) -> None:
        """Cut where no move leads up, or where the level hardly comes and falls from there on."""
        deepest = _DEEPEST_LAZY_CUT if self._is_lazy else _DEEPEST_CUT
        if last_rise > deepest and ceiling > deepest:
            raise rising_error(last_rise, ceiling)
        cut = max(first, min(last_rise, deepest)) + _FIRST_CUT
        while cut < ceiling:
            self._solve(cut, cut)
            law = self._levels.distribution
            top = abs(float(self._levels.level(cut).sum()))
            if top * cut**5 <= _NEVER * float(law.moment(4)):
                return
            if cut > deepest:
                kind = UnstableQueueError if top * cut > 0.5 else TooLargeError
                raise kind(
                    f"Level {cut:,} still has a probability of {top:.1e}, so the level does not"
                    " drift down, or hardly. Give `levels` to cut the process."
                )
            cut *= 2
        self._solve(int(ceiling), int(ceiling))

    def __repr__(self) -> str:
        return (
            f"<QBD with blocks of order {len(self.level(len(self._levels.stored) - 1))}: mean level"
            f" {self.distribution.mean():.6g}>"
        )

    @cached_property
    def distribution(self) -> GeometricCount:
        """The distribution of the level."""
        return self._levels.distribution

    def level(self, k: int) -> Array:
        """Return the stationary probability of each phase in level k."""
        return (self._projection or self._levels).level(whole_number(k, "The level"))

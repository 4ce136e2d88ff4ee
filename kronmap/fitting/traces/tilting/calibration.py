"""Tilting a fitted model toward targets, at the least loss of likelihood.

The flows between regimes, and the regimes' mixes, are multiplied by exponentials and scaled back
to their margins, so no column's distribution changes. Levenberg-Marquardt steps minimise half the
squared residuals plus the Kullback-Leibler divergence from the fit over a price.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from kronmap.errors import ConvergenceError
from kronmap.fitting.bursts import WIDE_COLUMNS
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint

_LARGEST_STEP = 1.5  # In the logarithm of any one probability.
_STEEP = 2.8
_SETTLED = 0.01  # Steps that gain less than this share of the cost are idle.


def steepened(errors: Array) -> tuple[Array, Array]:
    """Return residuals and their slopes. Large errors are cubed, to serve the worst first."""
    growth = np.sqrt(1 + (errors / _STEEP) ** 4)
    return errors * growth, 3 * growth - 2 / growth


class Linearization(NamedTuple):
    """Residuals, with their derivative by the flows and by the regimes' standardised means.

    The `loss` turns them into what is squared, with its slopes.
    """

    residuals: Array
    forward: Callable[[Array, Array], Array]
    adjoint: Callable[[Array], tuple[Array, Array]]
    loss: Callable[[Array], tuple[Array, Array]] = steepened


#: Takes the flows and the regimes x columns matrix of standardised means.
Aim = Callable[[Array, Array], Linearization]


def price(draft: Draft) -> float:
    """Return the log-likelihood for each row that a residual of one unit is worth."""
    return 1e-3 * max(1, len(draft.columns) / 3)


def branch_scores(draft: Draft) -> list[Array]:
    """Return the mean of each branch, less its column's, in standard deviations."""
    scores = []
    for column, mix in zip(draft.columns, draft.mixes, strict=True):
        marginal = column.distribution(mix.columns)
        scores.append((column.means - marginal.mean()) / (marginal.std() or 1.0))
    return scores


def regime_means(draft: Draft, scores: Sequence[Array]) -> Array:
    """Return the regimes x columns matrix of the means of the branches' `scores`."""
    pairs = zip(draft.mixes, scores, strict=True)
    return np.column_stack([mix.conditional() @ own for mix, own in pairs])


class TiltPoint:
    """One model on the way, and its cost."""

    def __init__(self, draft: Draft, origin: Draft, targets: Sequence[Aim], mixes: bool) -> None:
        self.draft = draft
        self._scores = branch_scores(origin)
        self._is_wide = len(self._scores) > WIDE_COLUMNS
        self.joints = [draft.flows, *draft.mixes] if mixes else [draft.flows]
        means = regime_means(draft, self._scores)
        self._parts = [target(draft.flows.matrix, means) for target in targets]
        self.errors = np.concatenate([part.residuals for part in self._parts])
        self.residuals, self._slopes = self._losses(self.errors)
        pairs = zip(self.joints, [origin.flows, *origin.mixes], strict=False)
        self._tilts = [np.log(new.matrix / old.matrix) for new, old in pairs]
        self.divergence = sum(
            float((j.matrix * t).sum()) for j, t in zip(self.joints, self._tilts, strict=True)
        )
        self.cost = float(self.residuals @ self.residuals / 2 + self.divergence / price(draft))

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(part.residuals) for part in self._parts])[:-1])

    def _losses(self, errors: Array) -> tuple[Array, Array]:
        if self._is_wide:  # So many errors are alike, and cubes slow the steps.
            return errors, np.ones_like(errors)
        pairs = [part.loss(own) for part, own in zip(self._parts, self._split(errors), strict=True)]
        values, slopes = zip(*pairs, strict=True)
        return np.concatenate(values), np.concatenate(slopes)

    def forward(self, tilts: list[Array]) -> Array:
        """Return the change of the residuals, to first order, under tilts that keep the margins."""
        means = np.zeros((len(tilts[0]), len(self._scores)))
        for k, (joint, tilt) in enumerate(zip(self.joints[1:], tilts[1:], strict=True)):
            means[:, k] = joint.matrix * tilt @ self._scores[k] / joint.rows
        return self._change(tilts[0], means)

    def _change(self, tilt: Array, means: Array) -> Array:
        changes = [part.forward(self.joints[0].matrix * tilt, means) for part in self._parts]
        return np.asarray(self._slopes * np.concatenate(changes))

    def _pulls(self, weights: Array) -> tuple[Array, Array]:
        pieces = self._split(self._slopes * weights)
        pulls = [part.adjoint(piece) for part, piece in zip(self._parts, pieces, strict=True)]
        by_flows, by_means = (np.sum(side, axis=0) for side in zip(*pulls, strict=True))
        return by_flows, by_means

    @cached_property
    def _responses(self) -> tuple[Array, Array, Array]:
        """Each mix's `response`, stacked; zeros if the mixes are fixed."""
        K, S = len(self._scores), len(self.joints[0].rows)
        own = np.zeros((K, S))
        left, right = np.zeros((2, K, S, max(map(len, self._scores)) * (len(self.joints) > 1)))
        for k, (joint, z) in enumerate(zip(self.joints[1:], self._scores, strict=False)):
            own[k], left[k, :, : len(z)], right[k, :, : len(z)] = joint.response(z)
        return own, left, right

    def round_trip(self, weights: Array) -> Array:
        """Return `forward(adjoint(weights))`, for all columns at once."""
        flows = self.joints[0]
        by_flows, by_means = self._pulls(weights)
        own, left, right = self._responses
        pull = by_means.T / flows.rows
        means = (own * pull - (left @ (pull[:, None] @ right).mT)[..., 0]) / flows.rows
        return self._change(flows.free(by_flows), means.T)

    def adjoint(self, weights: Array) -> list[Array]:
        """Return the tilts that raise the weighted sum of the residuals fastest."""
        by_flows, by_means = self._pulls(weights)
        by_mixes = (
            np.outer(g / self.joints[0].rows, z)
            for g, z in zip(by_means.T, self._scores, strict=True)
        )
        return [joint.free(G) for joint, G in zip(self.joints, [by_flows, *by_mixes], strict=False)]

    def _tilts_for(self, damping: float) -> list[Array]:
        """Solve the linearised problem in its dual, which has one variable for each residual."""
        rate = price(self.draft) / (1 + damping)
        n = len(self.residuals)
        back = [
            -joint.free(t) / (1 + damping)
            for joint, t in zip(self.joints, self._tilts, strict=True)
        ]
        system = LinearOperator((n, n), lambda w: w + rate * self.round_trip(w), dtype=float)
        weights, _ = cg(system, self.residuals + self.forward(back), rtol=1e-3, maxiter=60)
        return [b - rate * pull for b, pull in zip(back, self.adjoint(weights), strict=True)]

    def step(self, damping: float, radius: float) -> tuple[Draft, float, float]:
        """Return the next model, its damping, and the gain that the linearisation promises.

        Rare moves have the steepest slopes, so the step is cut to `radius`. The damping rises
        until the cut step still delivers most of what the whole one would.
        """
        squares = self.residuals @ self.residuals
        for _ in range(16):
            steps = self._tilts_for(damping)
            moved, change = self._moved(steps, radius)
            whole, cut = (((self.residuals + c) ** 2).sum() for c in (self.forward(steps), change))
            if cut - whole <= 0.3 * abs(squares - whole) and max(j.error for j in moved) < 1e-10:
                break
            damping = 4 * damping + 1
        else:
            raise ConvergenceError("No step keeps the margins.")
        # A Gauss-Newton step takes off only a third of an error that is cubed.
        left = self._squares_after(change)
        is_cubed = np.abs(self.errors).max() > _STEEP and not self._is_wide
        for stretch in (2, 3) if is_cubed else ():
            further, change = self._moved([stretch * s for s in steps], radius)
            if self._squares_after(change) > 0.95 * left or max(j.error for j in further) > 1e-10:
                break
            moved = further
            left = self._squares_after(change)
        draft = replace(self.draft, flows=moved[0], mixes=moved[1:] or self.draft.mixes)
        return draft, damping, (squares - left) / 2

    def _moved(self, steps: list[Array], radius: float) -> tuple[list[Joint], Array]:
        """Return the joints after the cut steps, and the linearised change of the residuals."""
        moved = [j.tilted(s.clip(-radius, radius)) for j, s in zip(self.joints, steps, strict=True)]
        actual = [new.matrix / old.matrix - 1 for new, old in zip(moved, self.joints, strict=True)]
        return moved, self.forward(actual)

    def _squares_after(self, change: Array) -> float:
        return float((self._losses(self.errors + change / self._slopes)[0] ** 2).sum())


def calibrate(
    draft: Draft,
    targets: Sequence[Aim],
    *,
    mixes: bool,
    steps: int,
    go_on: Callable[[], bool],
    origin: Draft | None = None,
) -> Draft:
    """Return the tilted model. `mixes` lets those change too.

    The divergence is from `origin`, if `draft` has been tilted already.
    """
    origin = origin or draft
    point = TiltPoint(draft, origin, targets, mixes)
    width = len(draft.columns) / WIDE_COLUMNS
    damping = width**3 if width > 1 else 0.0  # What many columns share is mended first.
    radius = _LARGEST_STEP
    idle = 0
    for _ in range(steps):
        if np.abs(point.errors).max(initial=0) < 0.5 or idle >= 5 or not go_on():
            break
        try:
            moved, damping, promised = point.step(damping, radius)
        except (ConvergenceError, np.linalg.LinAlgError):
            break
        trial = TiltPoint(moved, origin, targets, mixes)
        gain = point.cost - trial.cost
        idle = 0 if gain > _SETTLED * point.cost else idle + 1
        if gain > 0.3 * promised:
            damping = damping / 5
            radius = min(1.5 * radius, _LARGEST_STEP)
        else:
            damping = 3 * damping + 1
            radius = 0.6 * radius
        if gain > 0:
            point = trial
    return point.draft

"""Chains that are given by their generator: as an operator, or as a matrix."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kronmap.errors import TooLargeError, warn
from kronmap.linalg.arrays import Array, Matrix, row_sums
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain, Costs, Iteration, WrittenChain
from kronmap.linalg.markov.elimination import BandOrdering, moves_of
from kronmap.linalg.markov.generators import (
    leaving_rates,
    refuse_negative,
    require_one_class,
    require_stochastic,
    rounding_of,
    spread,
)
from kronmap.linalg.markov.iterative.bicgstab import System
from kronmap.linalg.markov.iterative.checked import CheckedIteration
from kronmap.linalg.markov.iterative.preconditioner import jacobi_system, mean_field_system
from kronmap.linalg.markov.mean_field import MeanField, mean_field
from kronmap.linalg.markov.small_chains import closed_classes
from kronmap.linalg.markov.solution import Solution, SolverInfo, SolverSettings
from kronmap.linalg.operators.operator import Operator, as_operator, identity, terms_of
from kronmap.linalg.trains.modes import Modes

_DENSE_STATES = 200


class OperatorChain(Chain):
    """A chain that is known through its products with vectors, as in Kronecker factors.

    `leaving` stands in for minus the diagonal of `Q`, where that is costly.
    """

    def __init__(
        self, Q: Operator, initial: Array | None = None, leaving: Array | None = None
    ) -> None:
        self._Q = Q
        self._initial = initial
        self._leaving = leaving_rates(Q) if leaving is None else leaving

    @property
    def generator(self) -> Operator:
        return self._Q

    @property
    def leaving(self) -> Array:
        return self._leaving

    @property
    def costs(self) -> Costs:
        return Costs(elimination=math.inf, iteration=0)

    @cached_property
    def product_cost(self) -> float:
        return costs.PER_CALL + costs.PRODUCT_PER_MOVE / 6 * self.generator.explain().flops

    def product(self, x: Array, out: Array, backward: bool = False) -> None:
        (self.generator.T if backward else self.generator).vecmat(x, out=out)

    @cached_property
    def _axes(self) -> tuple[Modes, MeanField] | None:
        modes = Modes.of(terms_of(self.generator))
        return (modes, mean_field(modes)) if modes and len(modes.sizes) > 1 else None

    def system(self, shift: float, backward: bool) -> System:
        if self._axes is None:
            return jacobi_system(self.generator, self.leaving, shift, backward)
        return mean_field_system(self.generator, self.leaving, self._axes[1], shift, backward)

    def start(self) -> Array | None:
        return self._initial

    def iteration(self, settings: SolverSettings, guess: Array | None) -> Iteration | None:
        if self.leaving.min() <= 100 * rounding_of(self._Q, self.leaving):
            return None
        return CheckedIteration(self._Q, self.leaving, guess, settings, self._axes)

    def as_matrix(self) -> "MatrixChain":
        """Write the chain out, or raise `TooLargeError`."""
        matrix: Matrix
        if self.size <= _DENSE_STATES:
            matrix = self._Q.to_dense()
        else:
            matrix = self._Q.to_sparse(max_entries=costs.most_moves())
        refuse_negative(matrix, self.leaving)
        return MatrixChain(moves_of(matrix), self.start())

    def written(self) -> WrittenChain | None:
        try:
            return WrittenChain(self.as_matrix())
        except TooLargeError:
            return None

    def unwritten_solution(self, settings: SolverSettings) -> Solution:
        """Return the stationary vector of the states that the start leads to, by BiCGSTAB.

        Warns if the chain may have a metastable set, as the residual does not bound the error then.
        """
        Q = self.generator
        start = self.start()
        counted = np.ones(self.size, bool) if start is None else spread(Q, start > 0)
        absorbing = counted & (self.leaving == 0)
        if absorbing.any():
            state = int(absorbing.argmax())
            require_one_class(Q, state, counted)
            return Solution(np.eye(1, self.size, state)[0], SolverInfo("absorbing", 0.0, 0))

        rates = np.where(counted, self.leaving, np.inf)
        axes = self._axes if counted.all() else None
        iteration = CheckedIteration(Q, rates, None, settings, axes, patient=True)
        if found := iteration.solve():
            return iteration.settled(found) or found
        require_one_class(Q, int(iteration.vector.argmax()), counted)
        if not iteration.residual <= settings.tol:
            raise iteration.failure()
        warn(
            "This chain seems to have sets of states that it hardly ever leaves, and is too large"
            " to write out. The vector may put any share of the probability in each such set."
        )
        info = SolverInfo("bicgstab", iteration.residual, settings.maxiter, error=2.0)
        return Solution(iteration.vector, info)


class MatrixChain(OperatorChain):
    """A chain that is written out, by the dense or sparse matrix of its moves to other states."""

    def __init__(self, moves: Matrix, initial: Array | None = None) -> None:
        self.moves = moves
        self._initial = initial
        self._leaving = row_sums(moves)

    @cached_property
    def generator(self) -> Operator:
        return as_operator(sp.csr_array(self.moves) - sp.diags_array(self.leaving))

    @cached_property
    def classes(self) -> Array:
        """The number of each state's closed class; -1 for a state in none."""
        return closed_classes(self.moves)

    @cached_property
    def band(self) -> BandOrdering:
        """The order in which its states are eliminated."""
        return BandOrdering.of(self.moves)

    @cached_property
    def costs(self) -> Costs:
        if self.classes.any():  # Each closed class is judged by itself.
            return Costs(elimination=math.inf, iteration=0)
        elimination = self.band.products if self.band.fits(math.inf) else math.inf
        return Costs(elimination, costs.JACOBI_PER_MOVE * sp.csr_array(self.moves).nnz)

    def iteration(self, settings: SolverSettings, guess: Array | None) -> Iteration | None:
        if self.classes.any() or self.size == 1:
            return None
        return CheckedIteration(self.generator, self.leaving, guess, settings, None)


class StochasticChain(OperatorChain):
    """A chain in discrete time, by its stochastic matrix or operator."""

    is_discrete = True

    def __init__(self, P: Operator, initial: Array | None = None) -> None:
        require_stochastic(P)
        self._P = P
        leaving = np.maximum(1 - P.diagonal().astype(float), 0)
        super().__init__(P - identity(P.shape[0]), initial, leaving)

    def step(self, x: Array, out: Array, backward: bool = False) -> None:
        (self._P.T if backward else self._P).vecmat(x, out=out)

    def as_matrix(self) -> MatrixChain:
        """Its moves alone give the long run, so a chance near 1 of staying loses no digit."""
        matrix = self._P.to_sparse(max_entries=costs.most_moves())
        return MatrixChain(moves_of(matrix), self.start())


def chain_of(Q: Operator, initial: Array | None, discrete: bool) -> OperatorChain:
    """Return the chain of a generator, or of a stochastic matrix."""
    return StochasticChain(Q, initial) if discrete else OperatorChain(Q, initial)

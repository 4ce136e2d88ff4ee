"""The cost model of the methods for a chain. Its unit is one multiplication of an elimination."""

from contextlib import AbstractContextManager, nullcontext

from kronmap.linalg.markov.chain import Chain
from kronmap.linalg.markov.small_chains import GTH_STATES
from kronmap.linalg.memory import allowed_bytes
from kronmap_kernels.threads import single_blas_thread

SLOW = 2e10  # A second or two.
BEARABLE = 1e12  # For the last method that is left.
HOPELESS = 1e15
# A whole iterative solution takes about so much for each move of the chain.
JACOBI_PER_MOVE = 5000
GAUSS_SEIDEL_PER_MOVE = 500
PRODUCT_PER_MOVE = 15  # In a list; in factors it is a third of this.
PER_CALL = 1e5  # From Python.
PER_STATE_SOLVED = 2e4  # To write a state out, and to substitute in its panel.
EXACT_STATES = 30_000  # Up to here every probability is made relatively accurate, however small.
SQUARING_STATES = 1000  # Up to here, repeated squaring is quick however stiff the chain is.

_PER_ENTRY = 3  # Of a vector, that is read from a cache.
_SQUARES = 40  # Dense products, for the series and the ladder of an exponential.
_THREADED_STATES = 2**17
_SETUP = 1e9  # A tenth of a second.
_BYTES_PER_MOVE = 150  # Of multilevel aggregation.


def most_moves() -> int:
    """Return the most moves that are written out as a matrix."""
    return min(allowed_bytes() // _BYTES_PER_MOVE, 2**31 - 1)


def is_worth_iterating(chain: Chain, method: str | None) -> bool:
    """Tell whether an iteration was asked for, or else is likely to be quicker than elimination."""
    if method is not None:
        return method == "bicgstab"
    return chain.size > GTH_STATES and chain.costs.iteration < chain.costs.elimination


def is_worth_squaring(chain: Chain, jumps: float) -> bool:
    """Tell whether a dense exponential takes less than so many steps of uniformization."""
    cost = jumps * chain.product_cost
    return chain.size <= SQUARING_STATES and _SQUARES * chain.size**3 < cost


def orthogonalised(chain: Chain, vectors: int) -> float:
    """Return how many products it takes to make one vector of a basis orthogonal to the others."""
    return (3 * PER_CALL + _PER_ENTRY * vectors * chain.size) / chain.product_cost


def threads_for(chain: Chain) -> AbstractContextManager[None]:
    """Return the context in which BLAS uses threads only if a chain's vectors are long."""
    return single_blas_thread() if chain.size < _THREADED_STATES else nullcontext()


def iterated_passage(moves: int) -> float:
    """Return the cost of the mean times before a chain ends, by iteration. Few need only one."""
    return _SETUP + 2 * JACOBI_PER_MOVE * moves

"""A composition's Markov chain, state by state, for PRISM, Storm and Matrix Market readers.

Variable `ck` is the state of component k. The model checkers' formats name the initial states,
but have no place for their probabilities. These go into a `.dist` file for PRISM's
`-importinitdist`, and into a reward structure `"initial"`.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.io
import scipy.sparse as sp

from kronmap.compose.composition import Composition, listed_space
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array

# PRISM takes a chain for a CTMC if one of its first few rates is above 1, or if a header says so.
# Only recent versions know that header, so it is written only where it is needed.
_RATES_THAT_PRISM_SAMPLES = 5

Files = dict[str, Iterable[str]]  # The lines of each file, by its suffix.


@dataclass(frozen=True)
class _ListedChain:
    states: Array  # States x components, in lexicographic order.
    initial: Array
    rates: sp.csr_array  # Without a diagonal.

    @classmethod
    def of(cls, model: Composition) -> "_ListedChain":
        if not model.markovian:
            raise InvalidModelError("PRISM and Storm take only Markovian models.")
        space = listed_space(model)
        initial = space.initial()
        Q = space.generator
        rates = sp.csr_array(Q - sp.diags_array(Q.diagonal()))
        rates.eliminate_zeros()
        rates.sort_indices()
        return cls(model.states(), initial, rates)

    def moves(self, state: int) -> list[tuple[int, float]]:
        """Return the target and the rate of each move."""
        own = slice(self.rates.indptr[state], self.rates.indptr[state + 1])
        return list(
            zip(self.rates.indices[own].tolist(), self.rates.data[own].tolist(), strict=True)
        )

    def guard(self, state: int) -> str:
        return " & ".join(f"c{k}={value}" for k, value in enumerate(self.states[state]))

    def update(self, state: int) -> str:
        return " & ".join(f"(c{k}'={value})" for k, value in enumerate(self.states[state]))


def _matrix_market(model: Composition) -> Files:
    content = io.BytesIO()
    scipy.io.mmwrite(content, listed_space(model).generator, symmetry="general")
    return {"": content.getvalue().decode().splitlines()}


def _prism_explicit(model: Composition) -> Files:
    chain = _ListedChain.of(model)
    return {
        "": _transitions(chain),
        ".sta": _states(chain),
        ".lab": _labels(chain),
        ".dist": map(repr, chain.initial.tolist()),
    }


def _transitions(chain: _ListedChain) -> Iterator[str]:
    if not (chain.rates.data[:_RATES_THAT_PRISM_SAMPLES] > 1).any():
        yield "# Transitions (CTMC)"
    yield f"{len(chain.states)} {chain.rates.nnz}"
    for state in range(len(chain.states)):
        for target, rate in chain.moves(state):
            yield f"{state} {target} {rate!r}"


def _states(chain: _ListedChain) -> Iterator[str]:
    yield f"({','.join(f'c{k}' for k in range(chain.states.shape[1]))})"
    for state, values in enumerate(chain.states.tolist()):
        yield f"{state}:({','.join(map(str, values))})"


def _labels(chain: _ListedChain) -> Iterator[str]:
    yield '0="init" 1="deadlock"'
    starts = chain.initial > 0
    absorbing = np.diff(chain.rates.indptr) == 0
    for state in np.flatnonzero(starts | absorbing):
        labels = np.flatnonzero([starts[state], absorbing[state]])
        yield f"{state}: {' '.join(map(str, labels))}"


def _prism_language(model: Composition) -> Files:
    chain = _ListedChain.of(model)
    return {"": _program(chain), ".dist": map(repr, chain.initial.tolist())}


def _program(chain: _ListedChain) -> Iterator[str]:
    yield "ctmc\n\nmodule composition"
    starts = np.flatnonzero(chain.initial).tolist()
    for k, highest in enumerate(chain.states.max(axis=0)):
        first = f" init {chain.states[starts[0], k]}" if len(starts) == 1 else ""
        yield f"  c{k} : [0..{max(highest, 1)}]{first};"  # PRISM refuses a range of one value.
    for state in range(len(chain.states)):
        updates = [f"{rate!r} : {chain.update(target)}" for target, rate in chain.moves(state)]
        yield f"  [] {chain.guard(state)} -> {' + '.join(updates) or '1 : true'};"
    yield "endmodule\n"
    if len(starts) > 1:
        yield (
            "init\n" + " |\n".join(f"  ({chain.guard(state)})" for state in starts) + "\nendinit\n"
        )
    yield 'rewards "initial"'
    for state in starts:
        yield f"  {chain.guard(state)} : {float(chain.initial[state])!r};"
    yield "endrewards"


def _storm_explicit(model: Composition) -> Files:
    return {"": _direct_encoding(_ListedChain.of(model))}


def _direct_encoding(chain: _ListedChain) -> Iterator[str]:
    count = len(chain.states)
    yield "@type: CTMC\n@parameters\n\n@reward_models\ninitial"
    yield f"@nr_states\n{count}\n@nr_choices\n{count}\n@model"
    for state, share in enumerate(chain.initial.tolist()):
        moves = chain.moves(state) or [(state, 1.0)]  # Storm wants a loop on an absorbing state.
        labels = [f"c{k}_{value}" for k, value in enumerate(chain.states[state])]
        if share > 0:
            labels.append("init")
        exit_rate = sum(rate for _, rate in moves)
        yield f"state {state} !{exit_rate!r} [{share!r}] {' '.join(labels)}\n\taction 0"
        for target, rate in moves:
            yield f"\t\t{target} : {rate!r}"


#: For each suffix, the files that it stands for. The empty suffix is the file that was named.
CHAIN_FORMATS: dict[str, Callable[[Composition], Files]] = {
    ".prism": _prism_language,
    ".sm": _prism_language,
    ".tra": _prism_explicit,
    ".drn": _storm_explicit,
    ".mtx": _matrix_market,
}

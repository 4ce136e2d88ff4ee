"""The reachable states of guarded commands, with the chain on them.

Room for the largest chain that fits is set aside at the start. Only the pages that are written
take memory, and the rest is given back at the end.
"""

import math

import numpy as np

from kronmap.compose.guarded.code import UNDEFINED, Code, as_array
from kronmap.compose.guarded.program import Tables
from kronmap.errors import InvalidModelError, KronmapError, TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.explicit.chain import ExplicitChain
from kronmap.linalg.markov.explicit.sweeps import StepProgress
from kronmap.linalg.memory import allowed_bytes
from kronmap_kernels.states import moves as stepping
from kronmap_kernels.states import search
from kronmap_kernels.states.expressions import evaluate_all
from kronmap_kernels.states.sweeps import SparseMoves

_BYTES_PER_STATE = 200  # Half of it for the state and the solver's vectors, and half for its moves.
_COMMANDS_AT_ONCE = 2**23
_CACHE_LINES = 2**16
_SHORT_CODES = 2**16
_SHOWN_VARIABLES = 24
_FIRST_LOOK_AHEAD = 2**19  # States.
_STILL_GROWING = 50  # A search does, while more than one in so many states is new.
_WALK = 256  # Moves.
_WALKERS_AT_ONCE = 2048
_MEETINGS = 16  # The walkers of a model that just fits have at least so many, on average.
_FEW_MEETINGS = 5  # Then the chance of no more than these is 0.001.


class Reachable:
    """Searches from every combination of the variables' initial values, for up to `most` states.

    Attributes:
        chain: The moves, with the number of each one's action. It starts in its first state.
        states: The packed variables of each state.
    """

    def __init__(
        self, tables: Tables, progress: StepProgress | None = None, most: float = math.inf
    ) -> None:
        self._variables = tables.variables
        self._program = tables.program
        self._tables = tables
        self._progress = progress or (lambda share, doing: None)
        self._words = int(self._program.fields["word"].max(initial=0)) + 1
        self._most = int(min(most, allowed_bytes() // (_BYTES_PER_STATE + 8 * self._words), 2**30))
        self._scratch = self._new_scratch()
        found = self._searched(np.uint16)
        if found.progress[0]["status"] == stepping.TOO_MANY_RATES:
            found = self._searched(np.uint32)
        reached = found.progress[0]
        if reached["status"] != stepping.GOING or reached["found"] > self._most:
            raise self._failure(found)

        count = int(reached["found"])
        moves = int(found.starts[count])
        found.states.resize((count, self._words), refcheck=False)
        found.starts.resize(count + 1, refcheck=False)
        found.leaving.resize(count, refcheck=False)
        found.columns.resize(moves, refcheck=False)
        found.codes.resize(moves, refcheck=False)
        kinds = found.kinds[: reached["kinds"]]
        rows = SparseMoves(
            found.starts, found.columns, found.codes, kinds["rate"].copy(), found.leaving
        )
        self.states = found.states
        self.chain = ExplicitChain(
            rows, kinds["action"].copy(), self._progress, np.ones(1), np.zeros(count, bool)
        )

    def _new_scratch(self) -> stepping.Scratch:
        most = 4 * max(self._tables.most_moves, 16 * search.BATCH)  # With room for a batch.
        lines = int(np.clip(2 ** self._most.bit_length(), 2**10, _CACHE_LINES))
        room = 4 * lines + len(self._program.updates)
        offers = stepping.Offers(
            lines=np.full((lines, 4), -1, np.int32),
            keys=np.zeros((lines, self._words), np.uint64),
            changes=np.empty((room, self._words), np.uint64),
            rates=np.empty(room),
            used=np.zeros(1, np.int64),
        )
        return stepping.Scratch(
            values=np.zeros(len(self._variables) + 1),
            stack=np.empty(len(self._program.code)),
            spans=np.zeros((len(self._program.parts), 2), np.int64),
            offers=offers,
            targets=np.zeros((most, self._words), np.uint64),
            rates=np.empty(most),
            actions=np.empty(most, np.int64),
        )

    def _first_states(self) -> Array:
        count = math.prod(len(own.initial) for own in self._variables)
        if count > self._most:
            raise TooLargeError(f"The model can start in more than {self._most:,} states.")
        states = np.zeros((1, self._words), np.uint64)
        for own, field in zip(self._variables, self._program.fields, strict=True):
            bits = np.zeros((len(own.initial), self._words), np.uint64)
            offsets = np.subtract(own.initial, own.low).astype(np.uint64)
            bits[:, field["word"]] = offsets << field["shift"]
            states = (states[:, None] + bits).reshape(-1, self._words)
        return states

    def _room(self, code_type: type) -> search.Explored:
        first = self._first_states()
        states = self._most + len(self._scratch.rates) + 1
        is_short = code_type is np.uint16
        bytes_per_move = 6 if is_short else 8 + search.KIND.itemsize
        moves = min(allowed_bytes() // 2 // bytes_per_move, states * len(self._scratch.rates))
        found = search.Explored(
            progress=np.zeros(1, stepping.PROGRESS),
            states=np.zeros((states, self._words), np.uint64),
            slots=np.zeros(0, np.int32),
            starts=np.zeros(states + 1, np.int64),
            columns=np.empty(moves, np.int32),
            codes=np.empty(moves, code_type),
            leaving=np.empty(states),
            kinds=np.empty(_SHORT_CODES if is_short else min(moves, 2**32), search.KIND),
            kind_slots=np.full(2 * _SHORT_CODES, -1, np.int32),
            homes=np.empty(len(self._scratch.rates), np.int64),
            ends=np.empty(search.BATCH, np.int64),
        )
        found.states[: len(first)] = first
        found.progress["found"] = len(first)
        found.progress["status"] = stepping.TABLE_FULL
        return found

    def _searched(self, code_type: type) -> search.Explored:
        found = self._room(code_type)
        reached = found.progress[0]
        cases = len(self._program.cases) - 1
        tried = len(self._program.commands) * len(self._program.parts) // max(cases, 1)
        step = _COMMANDS_AT_ONCE // (tried + 8) + 1
        look_ahead = _FIRST_LOOK_AHEAD
        while reached["done"] < reached["found"] and reached["status"] <= stepping.TABLE_FULL:
            if reached["status"] == stepping.TABLE_FULL:
                growth = 4 if len(found.slots) < 2**24 else 2
                size = max(
                    2**12, growth * len(found.slots), 2 << int(reached["found"]).bit_length()
                )
                found = found._replace(slots=np.zeros(0, np.int32))
                found = found._replace(slots=np.full(size, -1, np.int32))
                long_loop(size, search.enter_states, found.states, reached["found"], found.slots)
                reached["status"] = stepping.GOING
            arguments = self._program, self._scratch, found, reached["done"] + step
            long_loop(len(found.slots) * (tried + 8), search.search, *arguments)
            self._progress(reached["done"] / reached["found"], f"{reached['found']:,} states found")
            if reached["found"] > look_ahead and reached["status"] <= stepping.TABLE_FULL:
                look_ahead *= 8
                if self._is_hopeless(found.states[reached["done"] : reached["found"]], reached):
                    reached["status"] = stepping.MEMORY_FULL
        return found

    def _is_hopeless(self, frontier: Array, reached: Array) -> bool:
        """Tell whether a search that still grows fast is all but certain to find too many states.

        Two independent random walks end in the same state with a chance of at least one over the
        number of states. So walkers that hardly ever meet show that there are many.
        """
        combinations = math.prod(own.high - own.low + 1 for own in self._variables)
        is_quicker = 8 * reached["found"] < self._most < combinations
        if not is_quicker or _STILL_GROWING * len(frontier) < reached["found"]:
            return False
        rng = np.random.default_rng(0)
        faults = np.zeros(1, stepping.PROGRESS)
        ends: set[bytes] = set()
        walked = 0
        while walked**2 < 2 * _MEETINGS * self._most:
            walkers = rng.choice(frontier, _WALKERS_AT_ONCE)
            draws = rng.random((len(walkers), _WALK))
            search.wander(self._program, self._scratch, walkers, draws, faults)
            ends.update(map(bytes, walkers))
            walked += len(walkers)
            if walked - len(ends) > _FEW_MEETINGS or faults["status"] != stepping.GOING:
                return False
        return True

    def _failure(self, found: search.Explored) -> KronmapError:
        reached = found.progress[0]
        status = reached["status"]
        if status in (stepping.GOING, stepping.MEMORY_FULL, stepping.TOO_MANY_RATES):
            return TooLargeError(
                f"The model is too large: the search had reached {reached['found']:,} states and"
                f" {found.starts[reached['done']]:,} moves when that was clear. There is room for"
                f" {self._most:,} states and {len(found.columns):,} moves."
            )
        state = self._described(found.states[reached["done"]])
        value = reached["value"]
        if status == stepping.TOO_MANY_MOVES:
            return TooLargeError(f"Over {self._tables.most_moves:,} moves leave {state}.")
        if status == stepping.BAD_GUARD:
            place = self._tables.places[reached["fault"]]
            return InvalidModelError(f"{place}: in {state}, the guard {UNDEFINED}.")
        if status == stepping.BAD_RATE:
            place = self._tables.places[reached["fault"]]
            cause = "negative" if value < 0 else "no finite number"
            return InvalidModelError(f"{place}: the rate is {cause} ({value:g}) in {state}.")
        update = np.searchsorted(self._program.updates["end"], reached["fault"], "right")
        own = self._variables[self._program.assignments[reached["fault"]]["variable"]]
        if np.isnan(value):
            place = self._tables.places[update]
            return InvalidModelError(f"{place}: in {state}, the new {own.name} {UNDEFINED}.")
        return InvalidModelError(
            f"{self._tables.places[update]}: the update takes {own.name} to {value:g}, out of its"
            f" range {own.low}..{own.high}, from {state}."
        )

    def _described(self, words: Array) -> str:
        pairs = [
            f"{own.name}={self.variable(k, words[None])[0]}"
            for k, own in enumerate(self._variables)
        ]
        rest = ", ..." if len(pairs) > _SHOWN_VARIABLES else ""
        return f"the state ({', '.join(pairs[:_SHOWN_VARIABLES])}{rest})"

    def variable(self, index: int, states: Array) -> Array:
        """Return the value of one variable in some packed states."""
        field = self._program.fields[index]
        bits = states[:, field["word"]] >> field["shift"] & field["mask"]
        return np.asarray(bits.view(np.int64) + self._variables[index].low)

    def values(self, code: Code) -> Array:
        """Evaluate in every state. The variables are followed by `is first` and `has no move`."""
        if code.constant is not None:
            return np.full(self.chain.size, code.constant)
        out = np.empty(self.chain.size)
        values = np.zeros(len(self._variables) + 2)
        arguments = self._program.fields, self.states, self.chain.rows.starts, values
        stack = np.empty(len(code.instructions))
        long_loop(len(out), evaluate_all, as_array(code.instructions), *arguments, stack, out)
        return out

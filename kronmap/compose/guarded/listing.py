"""The list of the reachable states of guarded commands, and of their moves.

Room for the largest chain that fits is set aside at the start. Only the pages that are written
take memory, and the rest is given back at the end.
"""

import math

import numpy as np

from kronmap.compose.guarded.code import UNDEFINED
from kronmap.compose.guarded.program import Tables, evaluated, first_states, new_scratch, unpacked
from kronmap.errors import InvalidModelError, KronmapError, TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.chain import StepProgress
from kronmap.linalg.markov.swept.listed import ListedChain
from kronmap.linalg.memory import allowed_bytes
from kronmap_kernels.states import moves as stepping
from kronmap_kernels.states import search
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


class Listing:
    """Searches from every combination of the variables' initial values, for up to `most` states."""

    def __init__(self, tables: Tables, progress: StepProgress, most: float) -> None:
        self._variables = tables.variables
        self._program = tables.program
        self._tables = tables
        self._progress = progress
        self._words = self._program.seen.shape[1]
        self._most = int(min(most, allowed_bytes() // (_BYTES_PER_STATE + 8 * self._words), 2**30))
        lines = int(np.clip(2 ** self._most.bit_length(), 2**10, _CACHE_LINES))
        self._scratch = new_scratch(tables, lines)
        if math.prod(len(own.initial) for own in self._variables) > self._most:
            raise TooLargeError(f"The model may start in more than {self._most:,} states.")
        self._first = first_states(tables, range(len(self._variables)))
        if tables.start is not None:
            self._first = self._first[evaluated(tables, tables.start, self._first) == 1]
        if not len(self._first):
            raise InvalidModelError("The model has no initial state: none meets its condition.")
        self._found = self._room(np.uint16)
        self._look_ahead = _FIRST_LOOK_AHEAD

    def is_done_within(self, moves: float) -> bool:
        """Go on until about so many moves are listed, and tell whether those are all."""
        self._search(moves)
        if self._found.progress[0]["status"] == stepping.TOO_MANY_RATES:
            self._found = self._room(np.uint32)
            self._search(moves)
        reached = self._found.progress[0]
        is_going = reached["status"] <= stepping.TABLE_FULL or (
            reached["status"] == stepping.TOO_MANY_MOVES and moves < math.inf
        )
        if not is_going or reached["found"] > self._most:
            raise self._failure(self._found)
        return bool(reached["done"] == reached["found"])

    def sample(self) -> Array:
        """Return the packed states that have been found."""
        return self._found.states[: self._found.progress[0]["found"]]

    def degree(self) -> float:
        """Return the moves out of a state, in the mean so far."""
        reached = self._found.progress[0]
        if reached["status"] == stepping.TOO_MANY_MOVES:
            return self._tables.most_moves
        return float(self._found.starts[reached["done"]] / reached["done"])

    def finish(self) -> tuple[ListedChain, Array]:
        """Return the whole chain, and the packed variables of each state."""
        self.is_done_within(math.inf)
        found = self._found
        reached = found.progress[0]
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
        chain = ListedChain(
            rows=rows,
            actions=kinds["action"].copy(),
            report=self._progress,
            initial=np.full(len(self._first), 1 / len(self._first)),
            is_discrete=self._program.is_discrete,
            stopped=np.zeros(count, bool),
        )
        return chain, found.states

    def _room(self, code_type: type) -> search.Explored:
        first = self._first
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

    def _search(self, moves: float) -> None:
        reached = self._found.progress[0]
        cases = len(self._program.cases) - 1
        tried = len(self._program.commands) * len(self._program.parts) // max(cases, 1)
        step = _COMMANDS_AT_ONCE // (tried + 8) + 1
        while reached["done"] < reached["found"] and reached["status"] <= stepping.TABLE_FULL:
            listed = self._found.starts[reached["done"]]
            if listed >= moves:
                return
            if reached["status"] == stepping.TABLE_FULL:
                self._grow_table(int(reached["found"]))
                reached["status"] = stepping.GOING
            found = self._found
            # So many more states are likely to bring the moves that are still wanted.
            wanted = min(step, (moves - listed) * (reached["done"] + 1) / (listed + 64) + 1)
            arguments = self._program, self._scratch, found, reached["done"] + int(wanted)
            long_loop(int(wanted) * (tried + 8) // 16, search.search, *arguments)
            self._progress(reached["done"] / reached["found"], f"{reached['found']:,} states found")
            is_due = moves == math.inf and reached["found"] > self._look_ahead
            if is_due and reached["status"] <= stepping.TABLE_FULL:
                self._look_ahead *= 8
                if self._is_hopeless(found.states[reached["done"] : reached["found"]], reached):
                    reached["status"] = stepping.MEMORY_FULL

    def _grow_table(self, count: int) -> None:
        growth = 4 if len(self._found.slots) < 2**24 else 2
        size = max(2**12, growth * len(self._found.slots), 2 << count.bit_length())
        self._found = self._found._replace(slots=np.zeros(0, np.int32))
        self._found = self._found._replace(slots=np.full(size, -1, np.int32))
        long_loop(size, search.enter_states, self._found.states, count, self._found.slots)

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
        if status == stepping.BAD_SUM:
            place = self._tables.places[reached["fault"]]
            return InvalidModelError(f"{place}: the chances sum to {value:.8g}, not 1, in {state}.")
        if status == stepping.BAD_RATE:
            place = self._tables.places[reached["fault"]]
            kind = "chance" if self._program.is_discrete else "rate"
            cause = "negative" if value < 0 else "no finite number"
            return InvalidModelError(f"{place}: the {kind} is {cause} ({value:g}) in {state}.")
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
            f"{own.name}={unpacked(self._tables, k, words[None])[0]}"
            for k, own in enumerate(self._variables)
        ]
        rest = ", ..." if len(pairs) > _SHOWN_VARIABLES else ""
        return f"the state ({', '.join(pairs[:_SHOWN_VARIABLES])}{rest})"

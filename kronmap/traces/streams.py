"""Endless rows that come in blocks: taking so many of them, and merging several by time."""

from collections.abc import Iterator, Sequence

import numpy as np

from kronmap.linalg.arrays import Array


class RowStream:
    """Hands out the rows of some blocks in any portions."""

    def __init__(self, blocks: Iterator[Array]) -> None:
        self._blocks = blocks
        self._rest = next(blocks)

    def take(self, count: int) -> Array:
        """Return the next rows."""
        out = np.empty((count, *self._rest.shape[1:]))
        done = 0
        while done < count:
            if not len(self._rest):
                self._rest = next(self._blocks)
            portion = self._rest[: count - done]
            out[done : done + len(portion)] = portion
            self._rest = self._rest[len(portion) :]
            done += len(portion)
        return out


def merged_blocks(
    streams: Sequence[Iterator[Array]], leads: Sequence[float] | None = None
) -> Iterator[Array]:
    """Merge rows whose first column is the gap. Each stream begins its `leads` before time 0.

    Times count from the last row that was handed out, so the gaps keep their digits.
    """
    pending = [next(stream) for stream in streams]
    times = [np.cumsum(rows[:, 0]) for rows in pending]
    for k, lead in enumerate(leads or ()):
        times[k] -= lead
        while times[k][-1] < 0:
            pending[k] = next(streams[k])
            times[k] = times[k][-1] + np.cumsum(pending[k][:, 0])
        pending[k] = pending[k][times[k] >= 0]
        times[k] = times[k][times[k] >= 0]
    sizes = [0] * len(streams)
    latest = [own[-1] for own in times]
    while True:
        for k, stream in enumerate(streams):
            if len(pending[k]) <= sizes[k] // 2:
                rows = next(stream)
                sizes[k] = len(rows)
                pending[k] = np.concatenate([pending[k], rows])
                times[k] = np.append(times[k], latest[k] + np.cumsum(rows[:, 0]))
                latest[k] = times[k][-1]
        horizon = min(latest)
        counts = [np.searchsorted(own, horizon, side="right") for own in times]
        instants = np.concatenate([own[:n] for own, n in zip(times, counts, strict=True)])
        order = np.argsort(instants, kind="stable")
        block = np.concatenate([own[:n] for own, n in zip(pending, counts, strict=True)])[order]
        block[:, 0] = np.diff(instants[order], prepend=0.0)
        pending = [own[n:] for own, n in zip(pending, counts, strict=True)]
        times = [own[n:] - horizon for own, n in zip(times, counts, strict=True)]
        latest = [last - horizon for last in latest]
        yield block


def thinned_blocks(
    blocks: Iterator[Array], share: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Keep each row with a chance of `share`. The first column is the gap."""
    passed = 0.0
    for block in blocks:
        times = passed + np.cumsum(block[:, 0])
        kept = np.flatnonzero(rng.random(len(block)) < share)
        passed = times[-1]
        if len(kept):
            rows = block[kept]
            rows[:, 0] = np.diff(times[kept], prepend=0.0)
            passed -= times[kept[-1]]
            yield rows

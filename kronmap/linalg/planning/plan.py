"""Planning `x @ A` for a sum of Kronecker products: which factors share a pass.

A pass reads the vector once and writes it once. The planner only looks at shapes and zeros, and
returns a `ProductPlan`; `running.program` carries that out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.factors import Factor, Term, identity_factor, rows
from kronmap.linalg.memory import count_text
from kronmap.linalg.planning.bands import banded_pass
from kronmap.linalg.planning.passes import (
    BLAS_ORDER,
    INPUT,
    OUTPUT,
    WORK,
    Pass,
    Step,
    chain,
    longest_fibre,
    summed,
)
from kronmap_kernels.compiler import vector_unit

PIECE_BYTES = 512 * 1024  # Of a vector, that stay in a level-2 cache.
_NARROW = 32  # An axis with fewer neighbours than this fills registers badly.
_SPARSE_WINDOW = 1024  # Longest fibre over which the terms of a sum are fused.
_STRIDED_WINDOW = 256  # The same where fibres lie far apart: each term reads them where they lie.
_COLLIDING = 256  # Rows at a multiple of this distance share few places in a cache.


@dataclass(frozen=True, repr=False)
class ProductPlan:
    """The passes of one multiplication. Printing it shows their cost."""

    passes: tuple[Pass, ...]
    dtype: np.dtype[Any]

    @property
    def flops(self) -> int:
        """The real multiplications and additions."""
        return sum(p.flops for p in self.passes)

    @property
    def table_bytes(self) -> int:
        """The memory of the factors as the passes hold them."""
        factors = {f for p in self.passes for c in p.chains for step in c for f in step.factors}
        tables = [table for p in self.passes if p.bands for table in p.bands.tables]
        return sum(factor.nbytes for factor in factors) + sum(table.nbytes for table in tables)

    @property
    def work_entries(self) -> tuple[int, ...]:
        """The lengths of the two work vectors; zero for one that is not needed."""
        written = ([p.entries.written for p in self.passes if p.target == work] for work in WORK)
        return tuple(max(lengths, default=0) for lengths in written)

    def __repr__(self) -> str:
        names = ["x", "y", "work 1", "work 2"]
        lines = [f"y = x @ A in {self.dtype}, {8 * vector_unit().bytes}-bit vectors"]
        for number, p in enumerate(self.passes, 1):
            view = " x ".join(map(count_text, (p.left, p.sizes.read, p.right)))
            if p.kind == "tiled":
                tile = f"tiles of {p.sizes.longest} x {p.lanes}"
            else:
                tile = p.kind
            steps = " + ".join(", ".join(map(_step_text, steps)) for steps in p.chains)
            if p.bands:
                steps = f"{len(p.bands.diagonals)} diagonals"
            if p.pieces > 1:
                tile += f", in {p.pieces:,} pieces"
            move = f"{names[p.target]} {'+=' if p.add else '<-'} {names[p.source]}"
            lines.append(f"pass {number}: {move} as {view}; {tile}; {steps}")
        traffic = sum(p.traffic for p in self.passes)
        work = sum(self.work_entries) * self.dtype.itemsize
        lines.append(
            f"{count_text(self.flops)} flops, {count_text(traffic)} bytes moved, "
            f"{count_text(work)} bytes of workspace, {count_text(self.table_bytes)} of tables"
        )
        return "\n".join(lines)


def _step_text(step: Step) -> str:
    first = step.factors[0]
    if len(step.factors) > 1:
        return "fused " + ("+" if step.is_sum else "*").join(
            str(factor.shape[0]) for factor in step.factors
        )
    if first.kind == "sparse":
        detail = f" ({first.nonzeros} non-zeros)"
    else:
        detail = ""
    return f"{first.kind} {first.shape[0]}x{first.shape[1]}{detail}"


class _AxisRange(NamedTuple):
    """A term as I(left) x factors x I(right), with its scale inside the factors."""

    left: int
    factors: tuple[Factor, ...]
    right: int

    @property
    def padded(self) -> tuple[Factor, ...]:
        return identity_factor(self.left), *self.factors, identity_factor(self.right)


def make_plan(
    terms: Sequence[Term], dtype: np.dtype[Any], lead: int = 1, trail: int = 1
) -> ProductPlan:
    """Plan the product with I(lead) x (the sum of `terms`) x I(trail), which covers batches."""
    spans = [_span(term, lead, trail) for term in terms]
    local = [span for span in spans if len(spans) > 1 and _is_local(span)]
    routes = [_product_passes(span, dtype) for span in spans if not any(span is s for s in local)]
    while local:
        window, local = _take_window(local)
        routes.append(_window_passes(window, dtype))
    passes = [p for i, route in enumerate(routes) for p in _connect(route, add=i > 0)]
    if len(spans) > 1:
        banded = banded_pass([span.padded for span in spans], dtype)
        if banded and banded.cycles < sum(p.cycles for p in passes):
            passes = [banded]
    return ProductPlan(tuple(_in_pieces(passes)), dtype)


def _span(term: Term, lead: int, trail: int) -> _AxisRange:
    scale = term.scale
    factors = list[Factor]()
    for factor in (identity_factor(lead), *term.factors, identity_factor(trail)):
        if factor.shape == (1, 1):
            scale *= factor.to_dense().item()
        elif factor.kind == "identity" and factors and factors[-1].kind == "identity":
            factors[-1] = identity_factor(factors[-1].shape[0] * factor.shape[0])
        else:
            factors.append(factor)
    if factors and factors[0].kind == "identity":
        left = factors.pop(0).shape[0]
    else:
        left = 1
    if factors and factors[-1].kind == "identity":
        right = factors.pop().shape[0]
    else:
        right = 1
    stored = [k for k, factor in enumerate(factors) if factor.kind in ("dense", "sparse")]
    if not factors:
        return _AxisRange(1, (_scalar(scale),), left)
    if scale != 1 and stored:
        k = min(stored, key=lambda k: factors[k].nbytes)
        factors[k] = factors[k].scaled(np.result_type(scale, float).type(scale))
    elif scale != 1:
        factors.insert(0, _scalar(scale))
    return _AxisRange(left, tuple(factors), right)


def _scalar(scale: complex) -> Factor:
    return Factor("dense", (1, 1), np.array([[scale]]))


def _product_passes(span: _AxisRange, dtype: np.dtype[Any]) -> list[Pass]:
    """Cut the factors, in their cheapest order, into the passes of least estimated time."""
    factors = span.padded

    def growth(axis: int) -> tuple[Fraction, int]:
        # Exchanging two neighbours in the order shows that this key minimises the flops.
        m, n = factors[axis].shape
        return Fraction(n - m, max(1, factors[axis].multiplications)), -axis

    order = sorted((k for k, f in enumerate(factors) if f.kind != "identity"), key=growth)
    sizes = [factor.shape[0] for factor in factors]
    best: dict[int, tuple[float, list[Pass]]] = {0: (0.0, [])}
    for first, axis in enumerate(order):
        for end in range(first + 1, len(order) + 1):
            options = _options(sizes, [(k, factors[k]) for k in order[first:end]], dtype)
            if not options:
                break
            choice = min(options, key=lambda p: p.cycles)
            cost = best[first][0] + choice.cycles
            if end not in best or cost < best[end][0]:
                best[end] = cost, [*best[first][1], choice]
        sizes[axis] = factors[axis].shape[1]
    return best[len(order)][1]


def _options(sizes: list[int], group: list[tuple[int, Factor]], dtype: np.dtype[Any]) -> list[Pass]:
    """List the ways to apply a group of factors in one pass."""
    low = min(k for k, _ in group)
    high = max(k for k, _ in group) + 1
    left = math.prod(sizes[:low])
    right = math.prod(sizes[high:])
    options = []
    if len(group) == 1:
        factor = group[0][1]
        kind: Any = "blas" if factor.kind == "dense" else factor.kind
        options.append(Pass(kind, left, right, ((Step(1, (factor,), 1),),), dtype))
    wide = right == 1 or right >= _NARROW
    for _, factor in group:
        large = factor.kind == "dense" and min(factor.shape) > BLAS_ORDER
        if factor.kind == "operator" or (large and wide):
            return options
    for end, rest in {high: right, len(sizes): 1}.items():
        steps = chain(sizes[low:end], [(k - low, factor) for k, factor in group], dtype)
        tiled = Pass("tiled", left, rest, (tuple(steps),), dtype)
        if tiled.sizes.longest <= longest_fibre():
            options.append(tiled)
    return options


def _is_local(span: _AxisRange) -> bool:
    square = all(f.shape[0] == f.shape[1] and f.kind != "operator" for f in span.factors)
    small = all(f.kind != "dense" or f.shape[0] <= BLAS_ORDER for f in span.factors)
    return square and small and rows(span.factors) <= _SPARSE_WINDOW


def _in_pieces(passes: list[Pass]) -> list[Pass]:
    """Let the first passes take turns on each piece of a long vector, while it is cached."""
    first = passes[0]
    length = first.entries.read
    if first.traffic < 4 * PIECE_BYTES:
        return passes
    count = slabs = 0
    for p in passes:
        shared = math.gcd(slabs, p.left)
        is_short = length // shared * p.dtype.itemsize <= PIECE_BYTES
        if not (p.in_place and is_short and p.entries.read == length):
            break
        count += 1
        slabs = shared
    if count < 2:
        return passes
    fewest = -(-length * first.dtype.itemsize // PIECE_BYTES)
    pieces = next(n for n in range(fewest, slabs + 1) if slabs % n == 0)
    if first.left // pieces < 2 * first.lanes:
        return passes
    return [replace(p, pieces=pieces) for p in passes[:count]] + passes[count:]


def _take_window(spans: list[_AxisRange]) -> tuple[list[_AxisRange], list[_AxisRange]]:
    """Split off the terms that act within one short stretch of axes, starting from the last."""
    scalars = [span for span in spans if rows(span.factors) == 1]
    others = sorted((s for s in spans if rows(s.factors) > 1), key=lambda s: (s.right, -s.left))
    if not others:
        return scalars, []
    total = others[0].left * rows(others[0].factors) * others[0].right
    # The window must leave enough fibres to fill the registers, unless one term forbids it.
    if others[0].right % _COLLIDING == 0:
        longest = _STRIDED_WINDOW // 2
    elif others[0].right >= _NARROW:
        longest = _STRIDED_WINDOW
    else:
        longest = _SPARSE_WINDOW
    limit = max(rows(others[0].factors), min(longest, total // 8))
    left = others[0].left
    right = others[0].right
    taken = []
    rest = []
    for span in others:
        wider = math.gcd(left, span.left), math.gcd(right, span.right)
        if total // (wider[0] * wider[1]) <= limit:
            taken.append(span)
            left, right = wider
        else:
            rest.append(span)
    return [*taken, *(_AxisRange(left, s.factors, total // left) for s in scalars)], rest


def _window_passes(spans: list[_AxisRange], dtype: np.dtype[Any]) -> list[Pass]:
    """Fuse terms into one pass; the sparse ones become a single tile-sized matrix."""
    if len(spans) == 1:
        return _product_passes(spans[0], dtype)
    left = math.gcd(*(s.left for s in spans))
    right = math.gcd(*(s.right for s in spans))
    size = spans[0].left * rows(spans[0].factors) * spans[0].right // (left * right)
    if right < _NARROW and size * right <= longest_fibre():
        right = 1
    chains = []
    merged = []
    full = []
    for span in spans:
        factors = (identity_factor(span.left // left), *span.factors)
        factors += (identity_factor(span.right // right),)
        active = [(k, f) for k, f in enumerate(factors) if f.kind != "identity"][::-1]
        steps = chain([f.shape[0] for f in factors], active, dtype)
        (only, *others) = span.factors
        if not others and only.kind == "dense" and 2 * only.nonzeros > only.multiplications > 1:
            full += steps
        elif math.prod(f.nonzeros for f in factors) <= sum(step.cycles for step in steps):
            merged.append(Term(1, factors).to_sparse())
        else:
            chains.append(tuple(steps))
    chains += [(step,) for step in summed(full, dtype)]
    if merged:
        matrix = sp.csc_array(sum(merged[1:], merged[0]))
        chains.insert(0, (Step(1, (Factor("sparse", matrix.shape, matrix),), 1),))
    return [Pass("tiled", left, right, tuple(chains), dtype)]


def _connect(route: list[Pass], add: bool) -> list[Pass]:
    """Give each pass its vectors, from the last to the first, in place wherever possible."""
    length = route[-1].entries.written
    if add and route[-1].kind in ("blas", "operator"):  # These cannot add to their target.
        one = ((Step(1, (_scalar(1.0),), 1),),)
        route = [*route, Pass("tiled", 1, length, one, route[-1].dtype)]
    connected = list[Pass]()
    target = OUTPUT
    for p in reversed(route):
        adding = add and not connected
        if len(connected) == len(route) - 1:
            source = INPUT
        elif p.in_place and not adding:
            source = target
        elif not add and target != OUTPUT and p.entries.read <= length:
            source = OUTPUT
        else:
            source = WORK[target == WORK[0]]
        connected.append(replace(p, source=source, target=target, add=adding))
        target = source
    return connected[::-1]

"""Models in the formats of other tools: MATLAB, R, Matrix Market and PRISM."""

import io
import os
import re
from pathlib import PurePath
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from kronmap.compose.composition import Composition
from kronmap.errors import InvalidModelError
from kronmap.io.atomic import replacing
from kronmap.io.limits import Limits
from kronmap.io.sources import Location, Source, open_source
from kronmap.io.traces.structured import matlab_shapes, parsing
from kronmap.linalg.arrays import Array, dense
from kronmap.models.checks import stored
from kronmap.models.marked import BatchMAP, MarkedMAP
from kronmap.models.mdmap import MDMAP
from kronmap.models.phase_type import ME, PH
from kronmap.models.process import MAP, RAP

_DENSE_ORDER = 2000  # A larger matrix goes into a MATLAB file as sparse.
_R_VALUE = re.compile(r"^\s*(\w+)\s*(?:<-|=)\s*(matrix\()?c\(([^)]*)\)(.*)$", re.M)


def _matrices(model: Any, column: int | str) -> dict[str, Any]:
    if isinstance(model, MDMAP):
        model = model.to_map(column)
    if isinstance(model, ME):
        return {"alpha": model.alpha[None], "A": model.A}
    if isinstance(model, MarkedMAP):
        return {"D0": model.D0} | {f"D{k}": D for k, D in enumerate(model.marks.values(), 1)}
    if isinstance(model, BatchMAP):
        found, total = {"D0": model.D0}, model.epochs.D1.sum()
        while total - sum(D.sum() for D in list(found.values())[1:]) > 1e-13 * total:
            if len(found) > 2000:
                raise InvalidModelError(
                    "The batches are too long to list one matrix for each size."
                )
            found[f"D{len(found)}"] = model.batch(len(found))
        return found
    if not isinstance(model, RAP):
        raise InvalidModelError(
            f"A {type(model).__name__} has no (D0, D1) or (alpha, A). A composition goes to .mtx or"
            " .tra."
        )
    return {"D0": model.D0, "D1": model.D1}


def export(model: Any, path: Location, *, column: int | str = 0) -> None:
    """Write a model for another tool; the suffix of `path` chooses the format.

    - `.mat`: `D0` and `D1` with the cell array `MAP`, or `alpha` and `A`, for BuTools,
      KPC-Toolbox and LINE. Batches and classes add `D2`, `D3`, ...
    - `.R`: the same, as a script for R's `source`.
    - `.mtx`: a composition's generator on its reachable states, in Matrix Market format.
    - `.tra`: the same as PRISM's explicit CTMC, with `.sta` and `.lab` beside it.

    An MDMAP is written as the MAP of one `column`.
    """
    suffix, model = PurePath(path).suffix.lower(), getattr(model, "model", model)
    if suffix in (".mtx", ".tra"):
        if not isinstance(model, Composition):
            raise InvalidModelError(f"Only a composition is written as {suffix}. Use .mat or .R.")
        return _write_chain(model, path, suffix)
    if suffix not in (".mat", ".r"):
        raise InvalidModelError(f"{os.fspath(path)} must end in .mat, .R, .mtx or .tra.")
    matrices, content = (
        {name: stored(M, name) for name, M in _matrices(model, column).items()},
        io.BytesIO(),
    )
    if suffix == ".mat":
        matrices = {
            name: sp.csc_array(M) if M.shape[0] > _DENSE_ORDER else dense(M)
            for name, M in matrices.items()
        }
        cell = np.empty((1, len(matrices)), object)
        for k, M in enumerate(matrices.values()):
            cell[0, k] = M
        scipy.io.savemat(
            content,  # type: ignore[arg-type]
            matrices | ({"MAP": cell} if "D0" in matrices else {}),
            do_compression=True,
        )
    for name, M in matrices.items() if suffix == ".r" else ():
        numbers = f"c({', '.join(map(repr, dense(M).ravel().tolist()))})"
        matrix = f"matrix({numbers}, nrow = {M.shape[0]}, byrow = TRUE)"
        content.write(f"{name} <- {numbers if name == 'alpha' else matrix}\n".encode())
    with replacing(path) as stream:
        stream.write(content.getvalue())
    return None


def _write_chain(model: Composition, path: Location, suffix: str) -> None:
    start, Q = model._listed
    if suffix == ".mtx":
        content = io.BytesIO()
        scipy.io.mmwrite(content, Q, symmetry="general")
        with replacing(path) as stream:
            stream.write(content.getvalue())
        return
    if not model.markovian:
        raise InvalidModelError("PRISM takes only Markovian models.")
    moves, states = sp.csr_array(Q - sp.diags_array(Q.diagonal())), model.states()
    moves.eliminate_zeros()
    moves.sort_indices()
    entries, base = moves.tocoo(), os.fspath(path)[:-4]
    with replacing(path) as tra, replacing(base + ".sta") as sta, replacing(base + ".lab") as lab:
        np.savetxt(
            tra,
            np.column_stack([entries.row, entries.col, entries.data]),
            "%d %d %.17g",
            header=f"{len(start)} {moves.nnz}",
            comments="",
        )
        header = "(" + ",".join(f"c{k}" for k in range(states.shape[1])) + ")"
        np.savetxt(
            sta,
            np.column_stack([np.arange(len(states)), states]),
            "%d:(" + ",".join(["%d"] * states.shape[1]) + ")",
            header=header,
            comments="",
        )
        np.savetxt(lab, np.flatnonzero(start), "%d: 0", header='0="init" 1="deadlock"', comments="")


def import_model(path: Location, *, repair: bool = False, limits: Limits | None = None) -> Any:
    """Read a MAP, RAP, PH or ME from a `.mat` file, or from R text as `export` writes it.

    The variables are `D0` and `D1`, one cell array of both, or `alpha` and `A` (or `T`). Further
    matrices `D2`, `D3`, ... are taken as batches. `repair` is as for `MAP`. No code is run.
    """
    return read_foreign(open_source(path, limits, InvalidModelError), repair)


def read_foreign(source: Source, repair: bool = False) -> Any:
    """Build the model in a file that has been read."""
    with parsing(source, "a model", InvalidModelError):
        found = (
            _matlab_variables(source) if source.data.startswith(b"MATLAB") else _r_variables(source)
        )
    try:
        if "D0" in found and "D2" in found:
            return BatchMAP(
                found["D0"], [found[f"D{k}"] for k in range(1, len(found)) if f"D{k}" in found]
            )
        if "D0" in found and "D1" in found:
            markov = _no_negative_move(found["D0"]) and found["D1"].min() >= 0
            return (MAP if markov else RAP)(found["D0"], found["D1"], repair=repair)
        if "alpha" in found and (A := found.get("A", found.get("T"))) is not None:
            return (PH if _no_negative_move(A) and found["alpha"].min() >= 0 else ME)(
                found["alpha"], A
            )
    except ValueError as error:
        raise InvalidModelError(f"{source.name}: {error}") from None
    raise InvalidModelError(
        f"{source.name} has neither D0 and D1, nor alpha and A; it has:"
        f" {', '.join(found) or 'nothing'}."
    )


def _no_negative_move(A: Any) -> bool:
    return bool((A < 0).sum() == (A.diagonal() < 0).sum())


def _matlab_variables(source: Source) -> dict[str, Any]:
    for shape in matlab_shapes(source).values():
        source.limits._require("order", max(shape), source.name)
    loaded = {
        k: v
        for k, v in scipy.io.loadmat(io.BytesIO(source.data)).items()  # type: ignore[arg-type]
        if not k.startswith("__")
    }
    cells = [v.ravel() for v in loaded.values() if v.dtype == object and v.size >= 2]
    return (
        loaded
        if "D0" in loaded or len(cells) != 1
        else {f"D{k}": M for k, M in enumerate(cells[0])}
    )


def _r_variables(source: Source) -> dict[str, Array]:
    found = {}
    for name, matrix, numbers, rest in _R_VALUE.findall(source.text().decode()):
        values = np.array(numbers.split(","), float)
        n = round(len(values) ** 0.5)
        found[name] = (
            values.reshape(n, n, order="C" if re.search(r"byrow\s*=\s*T", rest) else "F")
            if matrix
            else values
        )
    return found

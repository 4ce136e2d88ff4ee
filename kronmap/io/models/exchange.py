"""Choosing the format in which a model goes to another tool, or comes from one."""

import os
from contextlib import ExitStack
from pathlib import PurePath
from typing import Any

from kronmap.compose.component import Component
from kronmap.compose.composition import Composition
from kronmap.errors import InvalidModelError
from kronmap.io.atomic import replacing
from kronmap.io.limits import Limits
from kronmap.io.matlab import is_matlab
from kronmap.io.models.chains import CHAIN_FORMATS
from kronmap.io.models.matlab import matlab_file, matlab_variables
from kronmap.io.models.matrices import model_of, variables_of
from kronmap.io.models.r_script import r_script, r_variables
from kronmap.io.sources import Location, open_source, parsing
from kronmap.models.description import model_in
from kronmap.models.mdmap.model import MDMAP

_MATRIX_FORMATS = {".mat": matlab_file, ".r": r_script}


def export(model: Any, path: Location, *, column: int | str = 0) -> None:
    """Write a model for another tool; the suffix of `path` chooses the format.

    - `.mat`: `D0` and `D1` with the cell array `MAP`, or `alpha` and `A`, for BuTools,
      KPC-Toolbox and LINE. Batches add `D2`, `D3`, ...; classes add `D11`, `D12`, ...
    - `.R`: the same, as a script for R's `source`.
    - `.prism` or `.sm`: a composition in the PRISM language, for PRISM and Storm.
    - `.tra`: the same as PRISM's explicit files, with `.sta`, `.lab` and `.dist` beside it.
    - `.drn`: the same as Storm's explicit file.
    - `.mtx`: a composition's generator on its reachable states, in Matrix Market format.

    An MDMAP is written as the MAP of one `column`.

    Args:
        model: A distribution, a process, an MDMAP, a `Fit` or a composition.
        path: The file.
        column: For an MDMAP, the column to write.

    Raises:
        InvalidModelError: The suffix is unknown, or its format cannot hold this model.

    Examples:
        >>> km.export(km.MAP.poisson(4), "arrivals.mat")
        >>> km.import_model("arrivals.mat").rate()
        4.0
    """
    suffix = PurePath(path).suffix.lower()
    model = model_in(model)
    if suffix in CHAIN_FORMATS:
        _export_chain(model, PurePath(path), suffix)
    elif suffix in _MATRIX_FORMATS:
        if isinstance(model, MDMAP):
            process = model.to_map(column)
        else:
            process = model
        content = _MATRIX_FORMATS[suffix](variables_of(process))
        with replacing(path) as stream:
            stream.write(content)
    else:
        raise InvalidModelError(
            f"{os.fspath(path)} must end in .mat, .R, {', '.join(CHAIN_FORMATS)}."
        )


def _export_chain(model: Any, path: PurePath, suffix: str) -> None:
    if isinstance(model, Component):
        model = Composition([model])
    if not isinstance(model, Composition):
        raise InvalidModelError(f"Only a composition is written as {suffix}. Use .mat or .R.")
    with ExitStack() as drafts:  # No file is replaced until all are written.
        for other, lines in CHAIN_FORMATS[suffix](model).items():
            stream = drafts.enter_context(replacing(path.with_suffix(other or path.suffix)))
            stream.writelines(f"{line}\n".encode() for line in lines)


def import_model(path: Location, *, repair: bool = False, limits: Limits | None = None) -> Any:
    """Read a distribution or an arrival process from a `.mat` file or an R script. No code is run.

    The variables are `D0` and `D1`, or `alpha` and `A` (or `T`), or one cell array of either
    pair. Further matrices are classes if `D1` is their sum, and else batches. `repair` is as
    for `MAP`.

    Args:
        path: The file.
        repair: Mend row sums that are off by rounding.
        limits: Raises the limits on its size.

    Returns:
        A `PH`, `ME`, `MAP`, `RAP`, `BatchMAP` or a marked process; or, if the matrices hold
        chances, a model in discrete time.

    Raises:
        InvalidModelError: The file cannot be read, or its matrices describe no model.

    Examples:
        >>> km.export(km.PH.exponential(2), "service.R")
        >>> km.import_model("service.R").mean()
        0.5
    """
    source = open_source(path, limits, InvalidModelError)
    with parsing(source, "a model", InvalidModelError):
        if is_matlab(source):
            variables = matlab_variables(source)
        elif source.suffix == ".mat":
            raise ValueError("it is not in a binary MATLAB format. Save it with save -v7")
        else:
            variables = r_variables(source.text().decode())
        try:
            return model_of(variables, repair)
        except InvalidModelError as error:
            raise InvalidModelError(f"{source.name}: {error}") from None

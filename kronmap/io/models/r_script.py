"""Distributions and arrival processes as assignments in an R script. No code is run.

A value is `c(...)`, or `matrix`, `rbind` or `cbind` of such vectors. Entries are numbers or
fractions. Other statements are passed over.
"""

import json
import math
import re

import numpy as np

from kronmap.io.models.matrices import Variables
from kronmap.linalg.arrays import Array, dense

_STRING = r'"(?:[^"\\]|\\.)*"'
_ASSIGNMENT = re.compile(
    r"(?:^|;)[ \t]*([\w.]+)[ \t]*(?:<-|=)\s*(c|matrix|rbind|cbind)[ \t]*"
    r"\(((?:[^()]++|\([^()]*+\))*+)\)[ \t\r]*(?=;|$)",
    re.M,
)
_LABELS = re.compile(rf"^labels <- c\(((?:{_STRING}|[,\s])*)\)", re.M)
_VECTOR = re.compile(r"\bc\s*\(([^()]*)\)")
_MATRIX_PARAMETERS = ("data", "nrow", "ncol", "byrow")
_TRUTH = {"TRUE": True, "T": True, "FALSE": False, "F": False}


def r_script(variables: Variables) -> bytes:
    """Write one assignment for each matrix."""
    lines = []
    for name, M in variables.matrices.items():
        value = f"c({', '.join(map(repr, dense(M).ravel().tolist()))})"
        if name != "alpha":
            value = f"matrix({value}, nrow = {M.shape[0]}, byrow = TRUE)"
        lines.append(f"{name} <- {value}\n")
    if variables.labels:
        quoted = (json.dumps(label, ensure_ascii=False) for label in variables.labels)
        lines.append(f"labels <- c({', '.join(quoted)})\n")
    return "".join(lines).encode()


def r_variables(script: str) -> Variables:
    """Read the numeric assignments, and the labels as `r_script` writes them."""
    labels = _LABELS.search(script)
    code = re.sub(rf"({_STRING})|#.*", lambda found: '""' if found[1] else "", script)
    matrices = {}
    for name, function, arguments in _ASSIGNMENT.findall(code):
        try:
            matrices[name] = _value(function, arguments)
        except (ValueError, ZeroDivisionError) as error:
            if re.fullmatch(r"D\d+|alpha|A|T", name):
                raise ValueError(f"in {name}, {error}") from None
    return Variables(matrices, json.loads(f"[{labels[1]}]") if labels else ())


def _value(function: str, arguments: str) -> Array:
    if function == "c":
        return _numbers(arguments)
    vectors = [_numbers(entries) for entries in _VECTOR.findall(arguments)]
    others = [argument.strip() for argument in _VECTOR.sub("c", arguments).split(",")]
    if function == "matrix":
        return _matrix(vectors, _matched(others))
    if not all(argument.endswith("c") for argument in others):
        raise ValueError(f"{function} must have only c(...) as arguments")
    if function == "rbind":
        return np.array(vectors)
    return np.array(vectors).T


def _matched(arguments: list[str]) -> dict[str, str]:
    """Match arguments as R does: by name or the start of a name first, then by place."""
    named = {}
    unnamed = []
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if equals:
            fitting = (full for full in _MATRIX_PARAMETERS if full.startswith(name.strip()))
            named[next(fitting, name)] = value.strip()
        else:
            unnamed.append(argument)
    free = [name for name in _MATRIX_PARAMETERS if name not in named]
    return named | dict(zip(free, unnamed, strict=False))


def _matrix(vectors: list[Array], arguments: dict[str, str]) -> Array:
    """Return a square matrix; or a vector, if that is what the sizes say."""
    if vectors:
        entries = vectors[0]
    else:
        entries = _numbers(arguments.get("data", ""))
    byrow = arguments.get("byrow", "FALSE")
    if byrow not in _TRUTH:
        raise ValueError(f"byrow must be TRUE or FALSE, not {byrow!r}")
    sizes = [arguments[name] for name in ("nrow", "ncol") if name in arguments]
    order = math.isqrt(len(entries))
    is_vector = not sizes or "1" in sizes or str(len(entries)) in sizes
    if is_vector and len(entries) > 1:
        return entries
    if order**2 != len(entries):
        raise ValueError(f"{len(entries)} numbers make no square matrix")
    return entries.reshape(order, order, order="C" if _TRUTH[byrow] else "F")


def _numbers(text: str) -> Array:
    return np.array([_number(entry) for entry in text.split(",")])


def _number(text: str) -> float:
    numerator, _, denominator = "".join(text.split()).replace("L", "").partition("/")
    try:
        return float(numerator) / float(denominator or 1)
    except ValueError:
        raise ValueError(f"{text.strip()[:40]!r} is not a number") from None

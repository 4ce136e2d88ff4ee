"""The same properties for several values of a model's constants, and their table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from kronmap.io.atomic import replacing
from kronmap.io.limits import Limits
from kronmap.io.prism.model import Answers, answer_all, read_prism, share_states
from kronmap.io.sources import Location
from kronmap.linalg.markov.chain import StepProgress
from kronmap.linalg.markov.sensitivity import Sensitivities


class Case(NamedTuple):
    """The answers for one value of each constant. A tensor train's states are not counted."""

    constants: Mapping[str, float]
    states: int | None
    answers: Answers
    explanation: str

    def to_dict(self) -> dict[str, Any]:
        """Return it for JSON."""
        values = self.answers.values
        slopes = {name: own for name, own in values.items() if isinstance(own, Sensitivities)}
        results = values | {name: own.value for name, own in slopes.items()}
        found = {"states": self.states, "results": results, "refused": self.answers.refused}
        derivatives = {"sensitivities": {name: dict(own) for name, own in slopes.items()}}
        errors = {"sensitivity_errors": {name: own.errors for name, own in slopes.items()}}
        return {"constants": self.constants} | found | (derivatives | errors if slopes else {})


def experiment(
    path: Location,
    settings: Sequence[Mapping[str, float]],
    texts: Sequence[str],
    properties: Location | None,
    format: str,
    differentiate: bool,
    limits: Limits | None,
    progress: StepProgress | None,
) -> Iterator[Case]:
    """Answer some properties, and those of a file, for each setting of the constants."""
    before = None
    for constants in settings:
        model = read_prism(path, constants, limits=limits, progress=progress)
        if before is not None:
            share_states(before, model)
        answers = answer_all(model, texts, properties, format, differentiate)
        if format == "tt":
            yield Case(constants, None, answers, "The long run is a tensor train over the modules.")
        else:
            yield Case(constants, model.order, answers, model.explain())
        before = model


def rows_of(cases: Sequence[Case], varied: Sequence[str]) -> list[dict[str, Any]]:
    """Return a row for each case, with a column for each derivative too."""
    rows = []
    for case in cases:
        row: dict[str, Any] = {name: case.constants[name] for name in varied}
        row |= {} if case.states is None else {"states": case.states}
        for name, value in case.answers.values.items():
            row[name] = value.value if isinstance(value, Sensitivities) else value
            if isinstance(value, Sensitivities):
                row |= {f"d({name})/d({constant})": own for constant, own in value.items()}
        rows.append(row)
    return rows


def write_table(path: Location, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows as CSV. A pair of values takes two columns."""
    import polars as pl

    from kronmap.io.logs.files import as_text

    pairs = {name for row in rows for name, value in row.items() if isinstance(value, tuple)}
    flat = []
    for row in rows:
        cells: dict[str, Any] = {}
        for name, value in row.items():
            ends = value if isinstance(value, tuple) else (value, value)
            cells |= (
                {f"{name} min": ends[0], f"{name} max": ends[1]} if name in pairs else {name: value}
            )
        flat.append({as_text(name): value for name, value in cells.items()})
    with replacing(path) as stream:
        pl.DataFrame(flat, infer_schema_length=None).write_csv(stream)

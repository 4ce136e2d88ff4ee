"""The TOML file from which `kronmap build` makes a model."""

import math
import warnings
from typing import Annotated, Any

import msgspec
import numpy as np

from kronmap.errors import InvalidModelError, KronmapWarning
from kronmap.fitting.couplings.correlations import fit_correlations
from kronmap.fitting.couplings.targets import LONGEST_LAG, matrices_by_lag
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.univariate.ph_fit import fit_ph
from kronmap.io.limits import Limits
from kronmap.io.settings import toml_text
from kronmap.io.sources import Location, open_source
from kronmap.linalg.memory import require_memory
from kronmap.models.distributions.phase_type import PH

_KEPT = 0.02  # A fitted marginal whose deviation is further off than this is reported.


class _Decay(msgspec.Struct, forbid_unknown_fields=True):
    power: Annotated[float, msgspec.Meta(ge=0, le=100)]
    until: Annotated[int, msgspec.Meta(ge=2, le=LONGEST_LAG)]


class _Specification(msgspec.Struct, forbid_unknown_fields=True):
    columns: dict[str, dict[str, Any]]
    R0: list[list[float]] | None = None
    R1: list[list[float]] | None = None
    method: str | None = None
    expand: str = "auto"
    rank: int | None = None
    lags: dict[int, list[list[float]]] = {}
    decay: _Decay | None = None


class _Phases(msgspec.Struct, forbid_unknown_fields=True):
    alpha: list[float]
    A: list[list[float]]


def _marginal(name: str, given: dict[str, Any], cautions: list[str]) -> PH:
    import scipy.stats

    if "distribution" not in given:
        if "alpha" not in given and "A" not in given:
            raise InvalidModelError(
                'Give a distribution, as in distribution = "expon", or alpha and A.'
            )
        phases = msgspec.convert(given, _Phases, strict=False)
        return PH(phases.alpha, phases.A)
    family = str(given.pop("distribution")).strip().lower()
    numbers = dict[str, Any]()
    for key, value in given.items():
        try:
            numbers[key] = msgspec.convert(value, float, strict=False)
        except ValueError:
            raise InvalidModelError(f"{key} must be a number, not {value!r}.") from None
    mean = numbers.pop("mean", None)
    order = numbers.pop("order", None)
    maker = getattr(scipy.stats, {"exponential": "expon"}.get(family, family), None)
    if not isinstance(maker, scipy.stats.rv_continuous):
        raise InvalidModelError(f"{family!r} is no continuous distribution of scipy.stats.")
    try:
        law = maker(**numbers)
    except TypeError:
        raise InvalidModelError(
            f"{family} takes {maker.shapes or 'no shape'}, loc, scale, mean and order, not"
            f" {', '.join(numbers) or 'nothing'}."
        ) from None
    if not (law.support()[0] >= 0 and np.isfinite(law.var())):
        raise InvalidModelError(
            f"With these parameters {family} is not on the positive axis, or has no variance."
        )
    shape = law.mean() ** 2 / law.var()
    exact = (
        maker.name in ("expon", "erlang", "gamma")
        and not numbers.get("loc")
        and abs(shape - round(shape)) < 1e-9
    )
    if exact:
        fitted = PH.erlang(round(shape), shape / law.mean())
    else:
        with warnings.catch_warnings(action="ignore", category=KronmapWarning):  # Said below.
            fitted = fit_ph(
                law, order or min(400, 24 + 3 * math.ceil(shape)), structure="hyper-erlang"
            )
    if abs(fitted.std() / law.std() - 1) > _KEPT:
        cautions.append(
            f"The PH for {name!r} has {fitted.std() / law.std():.3f} times the standard deviation"
            f" of {family}. A higher order may help."
        )
    return fitted.scaled((law.mean() if mean is None else mean) / fitted.mean())


def _later_lags(wanted: _Specification, R0: Any) -> dict[int, Any]:
    """Return the matrices under `lags`, and those of a power law that goes on from the last one."""
    if wanted.decay is None:
        return wanted.lags
    given = matrices_by_lag(R0, wanted.R1, wanted.lags, len(wanted.columns))
    last = max(given)
    if not 0 < last < wanted.decay.until:
        raise InvalidModelError("decay goes on from R1, or from the last of lags, to a later lag.")
    require_memory(64 * wanted.decay.until * given[0].size, "The correlations at these lags")
    later = range(last + 1, wanted.decay.until + 1)
    return wanted.lags | {lag: given[last] * (last / lag) ** wanted.decay.power for lag in later}


def build(path: Location, *, limits: Limits | None = None, progress: Progress | None = None) -> Fit:
    r"""Make a model from a TOML file of named marginals and target correlations.

    Args:
        path: A TOML file, as described in the manual.
        limits: Raises the limits on its size.
        progress: Called with the share done and a few words.

    Returns:
        The model, with its correlations beside the wanted ones.

    Raises:
        InvalidModelError: The file is not valid; the message names the place.

    Examples:
        >>> import pathlib
        >>> text = 'R0 = [[1]]\n[columns.gap]\ndistribution = "expon"\n'
        >>> _ = pathlib.Path("spec.toml").write_text(text)
        >>> km.build("spec.toml").model.names
        ('gap',)
    """
    source = open_source(path, limits, InvalidModelError)
    cautions = list[str]()
    text = toml_text(source)
    place = source.name
    try:
        wanted = msgspec.toml.decode(text, type=_Specification, strict=False)
        source.require("columns", len(wanted.columns))
        marginals = []
        for name, given in wanted.columns.items():
            place = f"{source.name}, column {name!r}"
            marginals.append(_marginal(name, given, cautions))
        place = source.name
        R0 = np.eye(len(marginals)) if wanted.R0 is None else wanted.R0
        options = {"rank": wanted.rank, "names": list(wanted.columns), "progress": progress}
        fit = fit_correlations(
            marginals,
            R0,
            wanted.R1,
            wanted.method,
            wanted.expand,
            lags=_later_lags(wanted, R0),
            **options,
        )
    except ValueError as error:
        raise InvalidModelError(f"{place}: {error}") from None
    fit.comparison.cautions.extend(cautions)
    return fit

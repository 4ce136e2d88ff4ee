"""SciPy's newer distributions, such as those of `make_distribution`, under the classic names."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Protocol, cast, runtime_checkable

from kronmap.linalg.arrays import Array


@runtime_checkable
class NewLaw(Protocol):
    """A distribution of SciPy's newer interface, whose base class is not public."""

    mean: Callable[[], float]
    pdf: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    icdf: Callable[[Array], Array]
    iccdf: Callable[[Array], Array]


@runtime_checkable
class ClassicLaw(Protocol):
    """A frozen distribution of `scipy.stats`, or one of ours."""

    mean: Callable[[], float]
    pdf: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    ppf: Callable[[Array], Array]
    isf: Callable[[Array], Array]


def classic_law(law: Any) -> ClassicLaw:
    """Return a distribution with `ppf` and `isf`; anything else is left as it is."""
    if isinstance(law, NewLaw):
        law = SimpleNamespace(mean=law.mean, pdf=law.pdf, cdf=law.cdf, ppf=law.icdf, isf=law.iccdf)
    return cast(ClassicLaw, law)

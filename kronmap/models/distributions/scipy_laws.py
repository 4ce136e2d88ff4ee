"""SciPy's newer distributions, such as those of `make_distribution`, under the classic names."""

from types import SimpleNamespace
from typing import Any


def classic_law(law: Any) -> Any:
    """Return an object with `ppf` and `isf`; anything else is left as it is."""
    if not hasattr(law, "icdf"):
        return law
    return SimpleNamespace(
        mean=law.mean,
        pdf=law.pdf,
        cdf=law.cdf,
        ppf=law.icdf,
        isf=law.iccdf,
    )

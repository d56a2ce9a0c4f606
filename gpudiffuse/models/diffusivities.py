"""Diffusivities c(s), where s = |grad u| / k. Each is written as a function of s^2."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .. import _checks
from ..backend.arrays import Array
from ..backend.namespace import clipped, namespace

# A name from DIFFUSIVITIES, or a user's function of s.
Diffusivity: TypeAlias = str | Callable[[Any], Any]


class _Named(NamedTuple):
    of_square: Callable[[Array], Array]
    peak: float  # its value at s = 0


# In the order of the enum in kernels/operators.h. Tukey's biweight is scaled as MedPy scales it:
# zero beyond s = sqrt(2), and 1/2 at the origin.
DIFFUSIVITIES = {
    "rational": _Named(lambda s2: 1 / (1 + s2), peak=1.0),
    "exponential": _Named(lambda s2: namespace(s2).exp(-s2), peak=1.0),
    "tukey": _Named(lambda s2: 0.5 * clipped(1 - 0.5 * s2, low=0.0) ** 2, peak=0.5),
    "charbonnier": _Named(lambda s2: 1 / namespace(s2).sqrt(1 + s2), peak=1.0),
}


def check(diffusivity: Diffusivity) -> None:
    """Refuse anything but a known name or a function."""
    if not callable(diffusivity):
        _checks.choice("diffusivity", diffusivity, DIFFUSIVITIES)


def evaluate(diffusivity: Diffusivity, s2: Array) -> Array:
    """c(s), given s^2."""
    if callable(diffusivity):
        return diffusivity(namespace(s2).sqrt(s2))
    return DIFFUSIVITIES[diffusivity].of_square(s2)


def number_of(name: str) -> int:
    """What the kernels know a diffusivity by."""
    return list(DIFFUSIVITIES).index(name)


def peak(diffusivity: Diffusivity) -> float | None:
    """The largest value of c; None for a user's function."""
    if callable(diffusivity):
        return None
    return DIFFUSIVITIES[diffusivity].peak

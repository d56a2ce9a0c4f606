"""Diffusivities c(s), where s = |grad u| / k."""

from collections.abc import Callable

from .. import _checks
from ..backend.namespace import Array, namespace

Diffusivity = str | Callable[[Array], Array]

# As functions of s^2, in the order of the enum in kernels/operators.h. Tukey's biweight is scaled
# as MedPy scales it: zero beyond s = sqrt(2), and 1/2 at the origin.
DIFFUSIVITIES: dict[str, Callable[[Array], Array]] = {
    "rational": lambda s2: 1 / (1 + s2),
    "exponential": lambda s2: namespace(s2).exp(-s2),
    "tukey": lambda s2: 0.5 * namespace(s2).clip(1 - 0.5 * s2, 0.0, None) ** 2,
    "charbonnier": lambda s2: 1 / namespace(s2).sqrt(1 + s2),
}


def check(diffusivity: Diffusivity) -> None:
    if not callable(diffusivity):
        _checks.choice("diffusivity", diffusivity, DIFFUSIVITIES)


def evaluate(diffusivity: Diffusivity, s2: Array) -> Array:
    if callable(diffusivity):
        return diffusivity(namespace(s2).sqrt(s2))
    return DIFFUSIVITIES[diffusivity](s2)


def peak(diffusivity: Diffusivity) -> float | None:
    return None if callable(diffusivity) else 0.5 if diffusivity == "tukey" else 1.0

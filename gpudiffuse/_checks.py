"""Argument checks whose errors name the argument, what came, and what is wanted."""

import math
import numbers
from collections.abc import Collection
from typing import Any


def number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
) -> float:
    """Return `value` as a finite Python float, which never widens a float32 array."""
    is_scalar_array = getattr(value, "shape", None) == () and getattr(value.dtype, "kind", "f") in "fiu"
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"{name} must be a number, got {value!r}")
    x = float(value)
    bounds = [
        ("at least", at_least, at_least is None or x >= at_least),
        ("above", above, above is None or x > above),
        ("at most", at_most, at_most is None or x <= at_most),
        ("below", below, below is None or x < below),
    ]
    if not math.isfinite(x) or not all(holds for *_, holds in bounds):
        wanted = ["finite", *(f"{words} {bound:g}" for words, bound, _ in bounds if bound is not None)]
        raise ValueError(f"{name} must be {' and '.join(wanted)}, got {value!r}")
    return x


def integer(name: str, value: Any, *, at_least: int | None = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if at_least is not None and int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def number_field(owner: object, name: str, **bounds: float) -> None:
    """Check a field of a frozen dataclass, and store it as a Python float."""
    object.__setattr__(owner, name, number(name, getattr(owner, name), **bounds))


def number_or_array_field(owner: object, name: str, **bounds: float) -> None:
    if not getattr(getattr(owner, name), "ndim", 0):
        number_field(owner, name, **bounds)

"""Argument checks whose errors name the argument, what came, and what is wanted."""

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any

_COMPARISONS = {"at least": operator.ge, "above": operator.gt, "at most": operator.le, "below": operator.lt}


def is_array(value: object) -> bool:
    """Whether a value is an array with at least one axis, rather than a single number."""
    return bool(getattr(value, "ndim", 0))


def _is_number(value: Any) -> bool:
    if isinstance(value, bool):
        return False
    if isinstance(value, numbers.Real):
        return True
    is_scalar_array = getattr(value, "shape", None) == ()
    return is_scalar_array and getattr(value.dtype, "kind", "f") in "fiu"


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
    if not _is_number(value):
        raise TypeError(f"{name} must be a number, got {value!r}")
    checked = float(value)
    given = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    bounds = {words: bound for words, bound in given.items() if bound is not None}
    within_bounds = all(_COMPARISONS[words](checked, bound) for words, bound in bounds.items())
    if not (math.isfinite(checked) and within_bounds):
        wanted = ["finite", *(f"{words} {bound:g}" for words, bound in bounds.items())]
        raise ValueError(f"{name} must be {' and '.join(wanted)}, got {value!r}")
    return checked


def integer(name: str, value: Any, *, at_least: float | None = 0) -> int:
    """Return `value` as a Python int. Floats and booleans are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if at_least is not None and int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def number_field(owner: object, name: str, **bounds: float) -> None:
    """Check a field of a frozen dataclass, and store it as a Python float."""
    object.__setattr__(owner, name, number(name, getattr(owner, name), **bounds))


def number_or_array_field(owner: object, name: str, **bounds: float) -> None:
    """Like `number_field`, but an array passes. It is checked later, when the image's shape is known."""
    if not is_array(getattr(owner, name)):
        number_field(owner, name, **bounds)

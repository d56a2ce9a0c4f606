"""The values of a recipe's options: those given, and calibrated defaults within their limits."""

import math
from collections.abc import Mapping
from typing import Any

from ... import _checks
from ...backend.layout import Space
from ...noise.detail import Detail
from ..calibration import calibrated, depth_of
from .recipe import Recipe

_CLEAN_DETAIL = 1.5  # beyond it the time falls fast, so that a clean image is left nearly alone
# The power laws stop here, within the ranges that the papers work in.
_CEILINGS = {"q": 1.95, "omega": 1.2, "alpha": 2.0, "presmoothing": 1.0}
_ORDERED_PAIRS = (("fidelity", "max_fidelity"), ("g0", "g1"))
_STEPPING_OPTIONS = ("dt", "steps", "tol", "stepper")


def resolve(recipe: Recipe, given: Mapping[str, Any], detail: Detail, space: Space, *, colour: bool) -> dict[str, Any]:
    """The values of a method's options: its calibrated defaults, overridden by those `given`."""
    depth = depth_of(space)
    values: dict[str, Any] = {
        option: min(value, _CEILINGS.get(option, math.inf))
        for option, value in calibrated(recipe.name, detail, space, colour=colour).items()
    }
    if recipe.wears_detail_away:
        values["time"] /= 1 + float(detail.overall / _CLEAN_DETAIL) ** 2
    if (colour or depth) and recipe.steps_for_colour_or_volume and given.keys().isdisjoint(_STEPPING_OPTIONS):
        values["steps"] = recipe.steps_for_colour_or_volume
    if detail.has_outliers:
        values |= recipe.with_outliers
    values |= given

    # A default gives way, by a hundredth, to keep a pair in order.
    for low, high in _ORDERED_PAIRS:
        if high in values and high not in given:
            values[high] = max(values[high], 1.01 * _checks.number(low, values[low]))
        elif high in values and low not in given:
            values[low] = min(values[low], 0.99 * values[high])
    return values

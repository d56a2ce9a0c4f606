"""The calibrated defaults of the papers' methods.

In units of the noise, what is left for a default to depend on is the image's `Detail`. Each is
value * (detail / TYPICAL_DETAIL) ** exponent, with the two numbers from defaults.json.
"""

import functools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ... import _checks
from ...backend.layout import Space
from ...noise.detail import TYPICAL_DETAIL, Detail
from .recipe import Recipe

TABLE = Path(__file__).with_name("defaults.json")

_CLEAN_DETAIL = 1.5  # beyond it the time falls fast, so that a clean image is left nearly alone
# The power laws stop here, within the ranges that the papers work in.
_CEILINGS = {"q": 1.95, "omega": 1.2, "alpha": 2.0, "presmoothing": 1.0}
_ORDERED_PAIRS = (("fidelity", "max_fidelity"), ("g0", "g1"))
_STEPPING_OPTIONS = ("dt", "steps", "tol", "stepper")


@functools.cache
def table() -> dict[str, dict[str, dict[str, list[float]]]]:
    """method -> "grey", "colour" or "volume" -> option -> [value at typical detail, exponent]."""
    return json.loads(TABLE.read_text(encoding="utf-8"))


def _depth(space: Space) -> float:
    """How far a third axis takes part in the diffusion: 0 for an image, and 1 for even voxels."""
    return max(0.0, sum(distance**-2 for distance in space.spacing) - 2)


def resolve(recipe: Recipe, given: Mapping[str, Any], detail: Detail, space: Space, *, colour: bool) -> dict[str, Any]:
    """The values of a method's options: its calibrated defaults, overridden by those `given`."""
    rows = table()[recipe.name]
    depth = _depth(space)
    values: dict[str, Any] = {}
    for option, (value, exponent) in rows["colour" if colour else "grey"].items():
        if depth and option in rows["volume"]:
            value *= (rows["volume"][option][0] / rows["grey"][option][0]) ** depth
        measured = detail.chroma if option.startswith("chroma") else detail.overall
        value *= (float(measured) / TYPICAL_DETAIL) ** exponent
        values[option] = min(value, _CEILINGS.get(option, math.inf))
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

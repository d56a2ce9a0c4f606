"""The calibrated defaults of all methods but the learned ones.

In units of the noise, what is left for a default to depend on is the image's `Detail`. Each is
value * (detail / TYPICAL_DETAIL) ** exponent, with the two numbers from defaults.json.
"""

import functools
import json
from pathlib import Path

from ..backend.layout import Space
from ..noise.detail import TYPICAL_DETAIL, Detail

TABLE = Path(__file__).with_name("defaults.json")
# A measured spacing is rounded down, and diffusing too far across slices costs more than too little.
SPACING_MARGIN = 2.0


@functools.cache
def table() -> dict[str, dict[str, dict[str, list[float]]]]:
    """method -> "grey", "colour" or "volume" -> option -> [value at typical detail, exponent]."""
    return json.loads(TABLE.read_text(encoding="utf-8"))


def depth_of(space: Space) -> float:
    """How far a third axis takes part in the diffusion: 0 for an image, and 1 for even voxels."""
    return max(0.0, sum(distance**-2 for distance in space.spacing) - 2)


def calibrated(method: str, detail: Detail, space: Space, *, colour: bool) -> dict[str, float]:
    """The values of those of a method's options that follow the image."""
    rows = table()[method]
    depth = depth_of(space)
    values = {}
    for option, (value, exponent) in rows["colour" if colour else "grey"].items():
        if depth and option in rows["volume"]:
            value *= (rows["volume"][option][0] / rows["grey"][option][0]) ** depth
        measured = detail.chroma if option.startswith("chroma") else detail.overall
        values[option] = value * (float(measured) / TYPICAL_DETAIL) ** exponent
    return values

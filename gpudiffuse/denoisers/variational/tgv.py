"""Total generalised variation of second order, which favours ramps where total variation favours stairs.

The image u and a field of slopes v minimise the sum of

    (u - u0)^2 / 2  +  weight |grad u - v|  +  weight length |E v|

where E is the symmetric part of the gradient. The model is that of K. Bredies, K. Kunisch and T. Pock, "Total
generalized variation", 2010. It is solved by Chambolle and Pock's algorithm 1, with a step for each unknown.
"""

import math
from dataclasses import dataclass

from ...backend import progress
from ...models.eigen import upper_triangle
from ..base import Needs, Settings
from ..option import Option
from .base import VariationalDenoiser, gradient_norm2
from .iterate import Iterate

# These three are tuned for speed. The other two steps follow from them, so that any values converge.
_IMAGE_STEP = 0.15
_MOMENT_STEP = 3.0
_SPLIT = 0.1  # the e in |grad u - v|^2 <= (1 + e) |grad u|^2 + (1 + 1 / e) |v|^2

_HALO = 48  # pixels
_IMAGES_HELD = 4  # besides the flux, the slopes twice, and the moments


@dataclass(frozen=True)
class TgvDenoiser(VariationalDenoiser):
    """Takes a fixed number of steps, since this problem's duality gap is infinite until it is solved."""

    @staticmethod
    def needs_for(settings: Settings) -> Needs:
        spacing = settings.space.spacing
        planes = _IMAGES_HELD + 3 * len(spacing) + len(upper_triangle(len(spacing)))
        return Needs(
            halo=tuple(math.ceil(_HALO * max(settings.strength, 1) / distance) for distance in spacing),
            floats_per_pixel=planes * settings.channels + 1,
            has_kernels=True,
        )

    def describe(self) -> str:
        return f"weight {self.values['weight']:.3g}, {self.values['steps']} steps"

    def _minimise(self, iterate: Iterate) -> None:
        weight = self.values["weight"]
        norm2 = gradient_norm2(self.settings.space)
        flux_step = 1 / ((1 + _SPLIT) * _IMAGE_STEP * norm2)
        slope_step = 1 / ((1 + 1 / _SPLIT) * flux_step + _MOMENT_STEP * norm2)
        iterate.add_slopes()
        for _ in progress.parts(range(self.values["steps"])):
            iterate.ascend_flux(flux_step, weight)
            iterate.ascend_moments(_MOMENT_STEP, weight * self.values["length"])
            iterate.descend_image(_IMAGE_STEP, extrapolation=1.0)
            iterate.descend_slopes(slope_step)


METHOD = TgvDenoiser.method(
    "tgv",
    "total generalised variation, which leaves no staircase on ramps",
    (
        Option("weight", "of jumps, the paper's alpha_1; larger is smoother", bounds={"above": 0}),
        Option("length", "the weight of bends over that of jumps, in pixels", default=2.0, bounds={"above": 0}),
        Option("steps", "more come closer to the exact minimiser", int, default=150, bounds={"at_least": 1}),
    ),
)

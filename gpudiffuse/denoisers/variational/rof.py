"""Rudin, Osher and Fatemi's problem: the u that minimises the sum of (u - u0)^2 / 2 + weight |grad u|.

It is solved by algorithm 2 of A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems
with applications to imaging", 2011. The gap between the primal and the dual energy bounds the error: the mean
square distance from the exact minimiser is at most twice the gap.
"""

import math
import warnings
from dataclasses import dataclass

from ...backend import progress
from ..base import Needs, Settings
from ..option import Option
from .base import VariationalDenoiser, gradient_norm2
from .iterate import Iterate

# The two steps are tuned on the training photographs. Any values with a share up to 1 converge.
_FIRST_STEP = 1.0
_SHARE_OF_CONVEXITY = 0.5
_ORDER = 3  # the gap falls about as this power of the steps, by which progress is reported
_STEPS_PER_CHECK = 5  # a check costs half a step, and makes a GPU wait

# In pixels. Noise keeps most of the flux at its limit, which screens a tile from what lies further away.
_HALO = 32
_IMAGES_HELD = 4  # besides the flux


@dataclass(frozen=True)
class RofDenoiser(VariationalDenoiser):
    """Steps each image until its own gap is small enough."""

    @staticmethod
    def needs_for(settings: Settings) -> Needs:
        spacing = settings.space.spacing
        return Needs(
            halo=tuple(math.ceil(_HALO * max(settings.strength, 1) / distance) for distance in spacing),
            floats_per_pixel=(_IMAGES_HELD + len(spacing)) * settings.channels + 1,
            has_kernels=True,
        )

    def describe(self) -> str:
        return f"weight {self.values['weight']:.3g}, to a gap of {self.values['gap']:.3g}"

    def _minimise(self, iterate: Iterate) -> None:
        xp = iterate.domain.xp
        weight, wanted, most_steps = (self.values[name] for name in ("weight", "gap", "max_steps"))
        norm2 = gradient_norm2(self.settings.space)
        convexity = _SHARE_OF_CONVEXITY * min(1, iterate.chroma_fidelity)
        step = _FIRST_STEP
        for count in range(1, most_steps + 1):
            shrinking = 1 / math.sqrt(1 + 2 * convexity * step)
            iterate.ascend_flux(1 / (step * norm2), weight)
            iterate.descend_image(step, extrapolation=shrinking)
            step *= shrinking
            if count % _STEPS_PER_CHECK and count < most_steps:
                continue
            gaps = iterate.gaps(weight)
            iterate.active[...] = xp.where(gaps <= wanted, 0.0, iterate.active)
            widest = float(xp.max(xp.where(iterate.active > 0, gaps, 0.0)))
            if widest == 0:
                return
            progress.reach((wanted / widest) ** (1 / _ORDER))
        message = f"rof did not reach a gap of {wanted:g} in {most_steps} steps; raise max_steps or gap"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


METHOD = RofDenoiser.method(
    "rof",
    "Rudin, Osher and Fatemi's total variation, solved to a stated gap",
    (
        Option("weight", "of the total variation; larger is smoother", bounds={"above": 0}),
        Option("gap", "stop when the duality gap of a mean pixel is this small", default=1e-4, bounds={"above": 0}),
        Option("max_steps", "give up after this many, with a warning", int, default=5000, bounds={"at_least": 1}),
    ),
)

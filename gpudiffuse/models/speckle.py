"""Speckle-reducing anisotropic diffusion."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from ..backend.arrays import Array
from ..backend.namespace import add_up, clipped
from ..backend.per_image import Numbers
from .eigen import TINY
from .linear import face_means, laplacian_diagonal
from .parts import Operator, Traits
from .state import CompiledState, State, Weights

_STEP_MARGIN = 0.75


@dataclass(frozen=True)
class SRAD(Operator):
    """Yu and Acton's speckle-reducing anisotropic diffusion, S u = -div(c grad u), on intensities as they are.

    Their edge detector q is the local variation over the local brightness. It is held against q0, which speckle
    alone would give: c = 1 / (1 + (q^2 - q0^2) / (q0^2 (1 + q0^2))), up to 1. The paper gives each face the c of
    the pixel after it. We take the mean of both pixels, so that a mirrored image gives the mirrored result.

    Parameters
    ----------
    q0 : float
        The speckle's standard deviation over the brightness, at the start. It is 1 / sqrt(L) for L looks.
    decay : float
        q0 falls as exp(-decay t). Our time is a quarter of the paper's, so its rate of 1/6 is 2/3 here.
    gain, floor : float
        For noise that is not purely multiplicative. Its variance at a brightness m is then
        (q0 m)^2 + gain m + floor, and all of it decays alike.

    References
    ----------
    Y. Yu and S. T. Acton, "Speckle reducing anisotropic diffusion", IEEE Transactions on Image Processing 11, 2002.
    """

    q0: float
    decay: float = 2 / 3
    gain: float = 0.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        _checks.number_field(self, "q0", at_least=0)
        _checks.number_field(self, "decay", at_least=0)
        _checks.number_field(self, "gain")
        _checks.number_field(self, "floor")
        if max(self.q0, self.gain, self.floor) <= 0:
            raise ValueError("one of q0, gain and floor must be above 0, or nothing would diffuse")

    def _variance_now(self, state: State) -> dict[str, Any]:
        """The three coefficients of the noise's variance, by their names in the kernel."""
        left = Numbers.of(np.exp(-2 * self.decay * state.time))
        return {"speckle2": self.q0**2 * left, "gain": self.gain * left, "floor": self.floor * left}

    def _diffusivity(self, state: State) -> Array:
        domain = state.domain
        rises = [domain.neighbour(state.u, axis, side) - state.u for axis in domain.axes for side in (-1, 1)]
        mean = add_up(rises) / len(rises)
        mean_square = add_up(rise**2 for rise in rises) / len(rises)
        brightness = state.u + mean
        speckle2, gain, floor = self._variance_now(state).values()
        variance = clipped((speckle2 * brightness + gain) * brightness + floor, low=TINY)
        excess = domain.over_channels(clipped(2 * mean_square - mean**2, low=0.0) / variance)  # (q / q0)^2
        return (1 + speckle2) / (speckle2 + clipped(excess, low=1.0))

    def weights(self, state: State, axis: int) -> Weights:
        return Weights(*face_means(state, self._diffusivity(state), axis))

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        conductance = state.buffer("diffusivity")
        share = 0.5 / len(state.domain.axes)
        state.launch("SpeckleDiffusivity", u=io["u"], out=conductance, share=share, **self._variance_now(state))
        state.launch("Heat", totals, io=io, conductance=conductance)

    def _traits(self) -> Traits:
        return Traits(reach=1, step_margin=_STEP_MARGIN)

    def _bound(self, state: State) -> float:
        return laplacian_diagonal(state)

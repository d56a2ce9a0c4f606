"""Modulators M, which say how fast each pixel diffuses."""

from dataclasses import dataclass

from .. import _checks
from ..backend.namespace import Array
from .parts import Modulator
from .state import CompiledState, State

_TINY = 1e-30


def _speckle_factor(state: State) -> Array:
    """u^2 / (u0 + u), with negative intensities taken as 0."""
    now, first = (state.xp.clip(state.domain.over_channels(f), 0.0, None) for f in (state.u, state.start))
    return now * (now / (first + now + _TINY))


@dataclass(frozen=True)
class END(Modulator):
    """Equalized net diffusion, M = psi(u) gamma / (1 + eta |S u|). Kim (3.5), (3.11), (3.12).

    Parameters
    ----------
    chi : float
        Larger smooths flat regions more and fine structure less; 0 leaves the model as it was.
    smoothing : int
        Take |S u| as a local mean, by this many passes of a 3-wide mean. 0 is the printed form.
    noise : {"gaussian", "speckle"}
        The noise factor (3.3): psi = 1, or psi = 2 u^2 / (u0 + u).
    """

    chi: float = 0.9
    smoothing: int = 0
    noise: str = "gaussian"

    _global = True

    def __post_init__(self) -> None:
        _checks.number_field(self, "chi", at_least=0, below=1)
        _checks.integer("smoothing", self.smoothing)
        _checks.choice("noise", self.noise, ("gaussian", "speckle"))

    def __call__(self, state: State) -> Array:
        xp, size = state.xp, state.domain.magnitude(state.su)
        s0 = xp.sqrt(state.mean_and_peak(size**2, size)[0])
        slope = xp.where(s0 > _TINY, self.chi / s0, xp.zeros_like(s0))
        modulator = 1 / (1 - self.chi + slope * state.domain.smooth(size, self.smoothing))  # (3.12) in (3.5)
        return modulator * 2 * _speckle_factor(state) if self.noise == "speckle" else modulator

    def _launch(self, state: CompiledState) -> Array:
        out, energy = state.buffer("modulator"), state.statistics.settle(state.energy)
        state.launch_blurred("Equalize", state.su, 0.0, self.smoothing, energy=energy, chi=self.chi, out=out)
        if self.noise == "speckle":
            state.launch("Speckle", u=state.u, start=state.start, times=out, scale=2.0, out=out)
        return out

    def _bound(self, state: State) -> float | None:
        return 1 / (1 - self.chi) if self.noise == "gaussian" else None


@dataclass(frozen=True)
class InverseCurvature(Modulator):
    """M = 1 / (local mean of |S u| + eps). With `LocalResidual` as the constraint, Kim (2.10).

    Parameters
    ----------
    eps : float
        Smaller makes flat regions diffuse faster.
    smoothing : int
        Passes of a 3-wide mean.
    """

    eps: float = 0.1
    smoothing: int = 2

    def __post_init__(self) -> None:
        _checks.number_field(self, "eps", above=0)
        _checks.integer("smoothing", self.smoothing)

    def __call__(self, state: State) -> Array:
        return 1 / (state.domain.smooth(state.domain.magnitude(state.su), self.smoothing) + self.eps)

    def _launch(self, state: CompiledState) -> Array:
        out = state.buffer("modulator")
        state.launch_blurred("InverseCurvature", state.su, 0.0, self.smoothing, eps=self.eps, out=out)
        return out

    def _bound(self, state: State) -> float:
        return 1 / self.eps


@dataclass(frozen=True)
class Speckle(Modulator):
    """M = scale u^2 / (u0 + u), so bright regions diffuse faster. Lim and Williams (10).

    Parameters
    ----------
    scale : float
        1 in the paper, for intensities from 0 to 1. Larger is smoother.
    """

    scale: float = 1.0

    def __post_init__(self) -> None:
        _checks.number_field(self, "scale", above=0)

    def __call__(self, state: State) -> Array:
        return self.scale * _speckle_factor(state)

    def _launch(self, state: CompiledState) -> Array:
        out = state.buffer("modulator")
        state.launch("Speckle", u=state.u, start=state.start, times=1.0, scale=self.scale, out=out)
        return out


@dataclass(frozen=True)
class NSAD(Modulator):
    """Non-standard anisotropic diffusion, M = c |u - u_s|^alpha. Lim and Williams (12).

    Parameters
    ----------
    c : float
        Larger is smoother.
    alpha : float
        Larger confines diffusion to the pixels furthest from u_s. The paper suggests 0.5 to 2.
    smoothing : int
        u_s is u0 after this many passes of a 3-wide mean.
    """

    c: float = 3.0
    alpha: float = 1.0
    smoothing: int = 1

    def __post_init__(self) -> None:
        _checks.number_field(self, "c", above=0)
        _checks.number_field(self, "alpha", above=0)
        _checks.integer("smoothing", self.smoothing, at_least=1)

    def __call__(self, state: State) -> Array:
        smoothed = state.once("u_s", lambda: state.domain.smooth(state.start, self.smoothing))
        return self.c * state.domain.magnitude(state.u - smoothed) ** self.alpha

    def _launch(self, state: CompiledState) -> Array:
        smoothed = state.once("u_s", lambda: state.smooth(state.start, state.image_buffer("u_s"), self.smoothing))
        out = state.buffer("modulator")
        state.launch("Nonstandard", deviation={"a": state.u, "b": smoothed}, c=self.c, alpha=self.alpha, out=out)
        return out

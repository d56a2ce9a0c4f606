"""Modulators M, which say how fast each pixel diffuses."""

from dataclasses import dataclass

from .. import _checks
from ..backend.arrays import Array, Field
from ..backend.namespace import clipped
from .parts import Modulator, Traits
from .state import CompiledState, State

_TINY = 1e-30  # keeps 0 / 0 away, and is still a normal float32
# END nears its bound of 1 / (1 - chi) only where nothing is left to smooth. Elsewhere it stays below this.
_EFFECTIVE_END = 6


def _speckle_factor(state: State) -> Array:
    """u^2 / (u0 + u), with negative intensities taken as 0."""
    now = clipped(state.domain.over_channels(state.u), low=0.0)
    first = clipped(state.domain.over_channels(state.start), low=0.0)
    return now * (now / (first + now + _TINY))


@dataclass(frozen=True)
class END(Modulator):
    """Equalized net diffusion, the modulator M = psi(u) gamma / (1 + eta |S u|).

    It speeds diffusion up where |S u| is below its root mean square, and slows it elsewhere.

    Parameters
    ----------
    chi : float
        Sets gamma and eta. Larger smooths flat regions more and fine structure less; 0 leaves the
        model as it was.
    smoothing : int
        Take |S u| as a local mean, by this many passes of a 3-wide mean. 0 is the printed form.
    noise : {"gaussian", "speckle"}
        Chooses the noise factor: psi = 1, or psi = 2 u^2 / (u0 + u).

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (3.3), (3.5), (3.11) and (3.12).
    """

    chi: float = 0.9
    smoothing: int = 0
    noise: str = "gaussian"

    def __post_init__(self) -> None:
        _checks.number_field(self, "chi", at_least=0, below=1)
        _checks.integer("smoothing", self.smoothing)
        _checks.choice("noise", self.noise, ("gaussian", "speckle"))

    def __call__(self, state: State) -> Field:
        xp = state.xp
        size = state.domain.magnitude(state.su)
        mean_square, _ = state.mean_and_peak(size**2, size)
        typical = xp.sqrt(mean_square)
        slope = xp.where(typical > _TINY, self.chi / typical, xp.zeros_like(typical))
        modulator = 1 / (1 - self.chi + slope * state.domain.smooth(size, self.smoothing))  # (3.12) in (3.5)
        if self.noise == "speckle":
            modulator = modulator * 2 * _speckle_factor(state)
        return modulator

    def _launch(self, state: CompiledState) -> Field:
        out = state.buffer("modulator")
        energy = state.statistics.of_whole_image(state.totals("energy"))  # the operator's kernel totalled |S u|^2
        state.launch_blurred("Equalize", state.su, 0.0, self.smoothing, energy=energy, chi=self.chi, out=out)
        if self.noise == "speckle":
            state.launch("Speckle", u=state.u, start=state.start, times=out, scale=2.0, out=out)
        return out

    def _traits(self) -> Traits:
        return Traits(reach=self.smoothing, uses_statistics=True)

    def _bound(self, state: State) -> float | None:
        if self.noise == "speckle":  # psi grows with the intensity
            return None
        return self._largest()

    def _largest(self) -> float:
        return 1 / (1 - self.chi)

    def _effective(self) -> float:
        return _EFFECTIVE_END


@dataclass(frozen=True)
class InverseCurvature(Modulator):
    """The modulator M = 1 / (local mean of |S u| + eps).

    Parameters
    ----------
    eps : float
        Smaller makes flat regions diffuse faster.
    smoothing : int
        The local mean is this many passes of a 3-wide mean.

    See Also
    --------
    LocalResidual : The constraint that goes with it.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (2.10).
    """

    eps: float = 0.1
    smoothing: int = 2

    def __post_init__(self) -> None:
        _checks.number_field(self, "eps", above=0)
        _checks.integer("smoothing", self.smoothing)

    def __call__(self, state: State) -> Field:
        return 1 / (state.domain.smooth(state.domain.magnitude(state.su), self.smoothing) + self.eps)

    def _launch(self, state: CompiledState) -> Field:
        out = state.buffer("modulator")
        state.launch_blurred("InverseCurvature", state.su, 0.0, self.smoothing, eps=self.eps, out=out)
        return out

    def _traits(self) -> Traits:
        return Traits(reach=self.smoothing)

    def _bound(self, state: State) -> float:
        return self._largest()

    def _largest(self) -> float:
        return 1 / self.eps


@dataclass(frozen=True)
class Speckle(Modulator):
    """The modulator M = scale u^2 / (u0 + u), with which bright regions diffuse faster.

    Parameters
    ----------
    scale : float
        The paper has 1, for intensities from 0 to 1. Larger is smoother.

    References
    ----------
    H. Lim and T. N. Williams, "A non-standard anisotropic diffusion for speckle noise removal", (10).
    """

    scale: float = 1.0

    def __post_init__(self) -> None:
        _checks.number_field(self, "scale", above=0)

    def __call__(self, state: State) -> Field:
        return self.scale * _speckle_factor(state)

    def _launch(self, state: CompiledState) -> Field:
        out = state.buffer("modulator")
        state.launch("Speckle", u=state.u, start=state.start, times=1.0, scale=self.scale, out=out)
        return out


@dataclass(frozen=True)
class NSAD(Modulator):
    """Non-standard anisotropic diffusion, the modulator M = c |u - u_s|^alpha, with u_s a smoothed u0.

    Parameters
    ----------
    c : float
        Larger is smoother.
    alpha : float
        Larger confines diffusion to the pixels furthest from u_s. The paper suggests 0.5 to 2.
    smoothing : int
        u_s is u0 after this many passes of a 3-wide mean.

    References
    ----------
    H. Lim and T. N. Williams, "A non-standard anisotropic diffusion for speckle noise removal", (12).
    """

    c: float = 3.0
    alpha: float = 1.0
    smoothing: int = 1

    def __post_init__(self) -> None:
        _checks.number_field(self, "c", above=0)
        _checks.number_field(self, "alpha", above=0)
        _checks.integer("smoothing", self.smoothing, at_least=1)

    def __call__(self, state: State) -> Field:
        smoothed = state.once(("u_s", self.smoothing), lambda: state.domain.smooth(state.start, self.smoothing))
        return self.c * state.domain.magnitude(state.u - smoothed) ** self.alpha

    def _launch(self, state: CompiledState) -> Field:
        smoothed = state.once("u_s", lambda: state.smooth(state.start, state.image_buffer("u_s"), self.smoothing))
        out = state.buffer("modulator")
        state.launch("Nonstandard", deviation={"a": state.u, "b": smoothed}, c=self.c, alpha=self.alpha, out=out)
        return out

    def _traits(self) -> Traits:
        return Traits(reach=self.smoothing)

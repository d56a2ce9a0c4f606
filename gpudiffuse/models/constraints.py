"""Constraints R, which say how strongly each pixel is drawn back to the noisy image."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from .. import _checks
from ..backend.arrays import Array, Field, UserArray
from ..backend.namespace import add_up, clipped
from .operators import SMALLEST_EPS
from .parts import Constraint, Traits, launch_coefficient, traits_of
from .state import CompiledState, State, largest_value

# A peak within rounding of the floor is no structure. kernels/constraints.h has the same numbers.
_ROUNDING_FACTOR = 1.001
_TINY = 1e-30


@dataclass(frozen=True)
class Constant(Constraint):
    """The constraint R = value, the same on every step.

    Parameters
    ----------
    value : float or array of the image's spatial shape
        Larger stays closer to the input.
    """

    value: UserArray

    def __post_init__(self) -> None:
        _checks.number_or_array_field(self, "value", at_least=0)

    def __call__(self, state: State) -> Field:
        return state.plane("value", self.value, at_least=0)

    def _launch(self, state: CompiledState) -> Field:
        return self(state)

    def _bound(self, state: State) -> float:
        return state.peak("value", self.value)

    def _largest(self) -> float:
        return largest_value(self.value)


@dataclass(frozen=True)
class _Growing(Constraint):
    """R starts at `low`, and grows towards `high` where an indicator shows structure in the residual."""

    low: float
    high: float
    smoothing: int = 1

    # Whether only what exceeds the indicator's root mean square counts as structure.
    _centred: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _checks.number_field(self, "low", at_least=0)
        _checks.number_field(self, "high", at_least=self.low)
        _checks.integer("smoothing", self.smoothing)

    @abc.abstractmethod
    def _share(self, step: int) -> float:
        """The part of high - low that this step adds where the indicator peaks."""

    def _indicator(self, state: State) -> Array:
        return state.start - state.u

    def _launch_indicator(self, state: CompiledState) -> tuple[Array, Field]:
        """Two fields whose difference is the indicator."""
        return state.start, state.u

    def __call__(self, state: State) -> Field:
        return self._level(state, lambda level, share: self._grown(state, level, share))

    def _launch(self, state: CompiledState) -> Field:
        if state.step == 1 and state.grid.active is not None:
            # Kernels skip an image that has stopped, so its level must be in the buffer before it can stop.
            state.launch_on_planes("Combine", x=self.low, a=1.0, out=state.buffer("level"))
        return self._level(state, lambda level, share: self._launch_growth(state, level, share))

    def _level(self, state: State, grow: Callable[[Field, float], Array]) -> Field:
        """R on this step. Each distinct constraint has its own memory, and grows once however often it is asked."""
        key = ("level", type(self), repr(self))
        last_step, level = state.memory.get(key, (0, self.low))
        share = self._share(state.step)
        if share and state.step > last_step:
            level = grow(level, share)
            state.memory[key] = (state.step, level)
        return level

    def _grown(self, state: State, level: Field, share: float) -> Array:
        xp = state.xp
        size = state.domain.magnitude(self._indicator(state))
        local = state.domain.smooth(size, self.smoothing)
        mean_square, peak = state.mean_and_peak(size**2, local)
        floor = xp.sqrt(mean_square) if self._centred else xp.zeros_like(peak)
        has_structure = peak > floor * _ROUNDING_FACTOR + _TINY
        slope = xp.where(has_structure, 1 / (peak - floor), xp.zeros_like(peak))
        return level + share * (self.high - self.low) * clipped((local - floor) * slope, 0.0, 1.0)

    def _launch_growth(self, state: CompiledState, level: Field, share: float) -> Array:
        local = state.buffer("modulator")  # M's buffer is free until the modulator runs
        totals = state.totals("indicator")
        out = state.buffer("level")
        state.launch_blurred("LocalMean", *self._launch_indicator(state), self.smoothing, totals, times=1.0, out=local)
        state.launch(
            "Grow",
            indicator=local,
            statistic=state.statistics.of_whole_image(totals),
            before=level,
            out=out,
            amount=share * (self.high - self.low),
            centred=self._centred,
        )
        return out

    def _traits(self) -> Traits:
        return Traits(reach=self.smoothing, uses_statistics=True)

    def _bound(self, state: State) -> float:
        return self.high

    def _largest(self) -> float:
        return self.high


@dataclass(frozen=True)
class ResidualAdaptive(_Growing):
    """A constraint R that grows where the smoothed residual |u0 - u| exceeds its root mean square.

    Each step adds half as much as the one before, so R stays below `high`.

    Parameters
    ----------
    low, high : float
        Where R starts, and its ceiling. A larger `low` keeps more noise, and a larger `high` more
        structure.
    smoothing : int
        The residual is smoothed by this many passes of a 3-wide mean.
    first_step : bool
        Take Kim's variant that uses |S u0| on the first step, where the residual is still zero.
        The halving then starts one step earlier.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (B.1)-(B.4).
    """

    low: float = 0.4
    high: float = 4.0
    first_step: bool = False

    _launch = _Growing._launch

    def _share(self, step: int) -> float:
        updates = step if self.first_step else step - 1
        if not updates:
            return 0.0
        return 0.5**updates

    def _indicator(self, state: State) -> Array:
        if state.step == 1:
            return state.su
        return super()._indicator(state)

    def _launch_indicator(self, state: CompiledState) -> tuple[Array, Field]:
        if state.step == 1:
            return state.su, 0.0
        return super()._launch_indicator(state)


@dataclass(frozen=True)
class TFR(_Growing):
    """The texture-free residual constraint: R grows where the residual |u0 - u| shows structure.

    Steps 2 to 5 add up to 0.4, 0.3, 0.2 and 0.1 of ``high - low``.

    Parameters
    ----------
    low, high : float
        Where R starts, and its ceiling. A larger `high` keeps more texture.
    smoothing : int
        The residual is smoothed by this many passes of a 3-wide mean.

    Notes
    -----
    The paper's NSAD results need it to drive lambda, as in ``GradientWeighted(TFR())``, and its ITV
    results to drive beta itself.

    References
    ----------
    H. Lim and T. N. Williams, "A non-standard anisotropic diffusion for speckle noise removal", (29)-(32).
    """

    low: float = 0.5
    high: float = 5.0

    _launch = _Growing._launch

    def _share(self, step: int) -> float:
        return {2: 0.4, 3: 0.3, 4: 0.2, 5: 0.1}.get(step, 0.0)


@dataclass(frozen=True)
class ODOP(_Growing):
    """An operator-driven constraint: R grows with the smoothed Sobel gradient of u - u0.

    After steps 2, 4 and 6 it adds up to 0.5, 0.3 and 0.2 of ``high - low``.

    Parameters
    ----------
    low, high : float
        Where R starts, and its ceiling. A larger `high` keeps more edges.
    smoothing : int
        The gradient is smoothed by this many passes of a 3-wide mean.

    References
    ----------
    K. Joo, "Image restoration using partial differential equation", (4.5) and (4.6).
    """

    low: float = 0.3
    high: float = 3.0

    _centred = False
    _launch = _Growing._launch

    def _share(self, step: int) -> float:
        return {2: 0.5, 4: 0.3, 6: 0.2}.get(step - 1, 0.0)

    def _indicator(self, state: State) -> Array:
        domain = state.domain

        def sobel(axis: int) -> Array:
            slope = domain.derivative(state.u - state.start, axis)
            if len(domain.axes) == 1:  # there is nothing to smooth across, and the scale cancels
                return slope
            return add_up(
                2 * slope + domain.neighbour(slope, other, -1) + domain.neighbour(slope, other, 1)
                for other in domain.axes
                if other != axis
            )

        return 2 * state.xp.sqrt(add_up(sobel(axis) ** 2 for axis in domain.axes))

    def _launch_indicator(self, state: CompiledState) -> tuple[Array, Field]:
        out = state.buffer("sobel")
        state.launch("SobelResidual", u=state.u, start=state.start, out=out)
        return out, 0.0

    def _traits(self) -> Traits:
        return Traits(reach=self.smoothing + 1, uses_statistics=True)


@dataclass(frozen=True)
class GradientWeighted(Constraint):
    """The constraint R = lambda (|grad u|^2 + eps^2)^(q/2), which is strongest at edges.

    Parameters
    ----------
    base : Constraint
        Gives lambda, such as ``Constant(5.0)`` or ``TFR()``.
    q, eps : float
        Usually those of the operator `CCAD`.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (2.7) and (2.8).

    H. Lim and T. N. Williams, "A non-standard anisotropic diffusion for speckle noise removal", (15).
    """

    base: Constraint
    q: float = 1.0
    eps: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.base, Constraint):
            raise TypeError(f"base must be a constraint such as Constant(5.0), got {self.base!r}")
        _checks.number_field(self, "q", at_least=0)
        _checks.number_field(self, "eps", at_least=SMALLEST_EPS)

    def __call__(self, state: State) -> Field:
        return self.base(state) * (state.domain.pixel_gradient2(state.u) + self.eps**2) ** (self.q / 2)

    def _launch(self, state: CompiledState) -> Field:
        out = state.buffer("constraint")
        base = launch_coefficient(self.base, state)
        state.launch("GradientWeight", u=state.u, times=base, q=self.q, eps=self.eps, out=out)
        return out

    def _traits(self) -> Traits:
        return traits_of(self.base)


@dataclass(frozen=True)
class NoiseMatched(Constraint):
    """One constraint for each image, R = mean((u0 - u) S u) / sigma^2.

    With it, the residual of the steady state has the noise's variance.

    Parameters
    ----------
    sigma : float
        The noise level. Larger is smoother.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (2.5).
    """

    sigma: float

    def __post_init__(self) -> None:
        _checks.number_field(self, "sigma", above=0)

    def __call__(self, state: State) -> Field:
        work = state.domain.over_channels((state.start - state.u) * state.su)
        mean, _ = state.mean_and_peak(work, work)
        return clipped(mean / self.sigma**2, low=0.0)

    def _launch(self, state: CompiledState) -> Field:
        totals = state.totals("work")
        out = state.buffer("constraint")
        state.launch("ResidualWork", totals, u=state.u, start=state.start, su=state.su)
        state.launch("FillWithMean", statistic=state.statistics.of_whole_image(totals), scale=self.sigma**-2, out=out)
        return out

    def _traits(self) -> Traits:
        return Traits(uses_statistics=True)


@dataclass(frozen=True)
class LocalResidual(Constraint):
    """The constraint R = (local mean of |u0 - u|) / sigma^2.

    Parameters
    ----------
    sigma : float
        The noise level. Larger is smoother.
    smoothing : int
        The local mean is this many passes of a 3-wide mean.
    curvature : bool
        Multiply by the local mean of |S u|, which gives the local lambda of (2.9).

    See Also
    --------
    InverseCurvature : The modulator that goes with it.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", the right side of (2.10).
    """

    sigma: float
    smoothing: int = 2
    curvature: bool = False

    def __post_init__(self) -> None:
        _checks.number_field(self, "sigma", above=0)
        _checks.integer("smoothing", self.smoothing)

    def __call__(self, state: State) -> Field:
        def local_mean(field: Array) -> Array:
            return state.domain.smooth(state.domain.magnitude(field), self.smoothing)

        constraint = local_mean(state.start - state.u) / self.sigma**2
        if self.curvature:
            constraint = constraint * local_mean(state.su)
        return constraint

    def _launch(self, state: CompiledState) -> Field:
        out = state.buffer("constraint")
        state.launch_blurred("LocalMean", state.start, state.u, self.smoothing, times=self.sigma**-2, out=out)
        if self.curvature:
            state.launch_blurred("LocalMean", state.su, 0.0, self.smoothing, times=out, out=out)
        return out

    def _traits(self) -> Traits:
        return Traits(reach=self.smoothing)

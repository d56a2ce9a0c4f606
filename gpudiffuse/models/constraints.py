"""Constraints R, which say how strongly each pixel is drawn back to the noisy image."""

import abc
from dataclasses import dataclass
from typing import ClassVar

from .. import _checks
from ..backend.namespace import Array
from .parts import Constraint
from .state import CompiledState, State


@dataclass(frozen=True)
class Constant(Constraint):
    """R = value, a number or an array of the image's spatial shape. Larger stays closer to the input."""

    value: Array

    def __post_init__(self) -> None:
        _checks.number_or_array_field(self, "value", at_least=0)

    def __call__(self, state: State) -> Array:
        return state.plane("value", self.value, at_least=0)

    def _launch(self, state: CompiledState) -> Array:
        return self(state)

    def _bound(self, state: State) -> float:
        return state.peak("value", self.value)


@dataclass(frozen=True)
class _Growing(Constraint):
    """R starts at `low`, and grows towards `high` where the residual shows structure."""

    low: float
    high: float
    smoothing: int = 1

    _global = True
    _centred: ClassVar[bool] = True  # only what exceeds the indicator's root mean square counts

    def __post_init__(self) -> None:
        _checks.number_field(self, "low", at_least=0)
        _checks.number_field(self, "high", at_least=self.low)
        _checks.integer("smoothing", self.smoothing)

    @abc.abstractmethod
    def _share(self, step: int) -> float:
        """The part of high - low that this step adds where the indicator peaks."""

    def _indicator(self, state: State) -> Array:
        return state.start - state.u

    def _launch_indicator(self, state: CompiledState) -> tuple[Array, Array]:
        """Two fields whose difference is the indicator."""
        return state.start, state.u

    def __call__(self, state: State) -> Array:
        xp, level = state.xp, state.memory.get("level", self.low)
        if share := self._share(state.step):
            size = state.domain.magnitude(self._indicator(state))
            local = state.domain.smooth(size, self.smoothing)
            mean_square, peak = state.mean_and_peak(size**2, local)
            floor = xp.sqrt(mean_square) if self._centred else xp.zeros_like(peak)
            # A peak within rounding of the floor is no structure.
            slope = xp.where(peak > floor * 1.001 + 1e-30, 1 / (peak - floor), xp.zeros_like(peak))
            level = level + share * (self.high - self.low) * xp.clip((local - floor) * slope, 0.0, 1.0)
            state.memory["level"] = level
        return level

    def _launch(self, state: CompiledState) -> Array:
        level = state.memory.get("level", self.low)
        if share := self._share(state.step):
            # M's buffer is free until the modulator runs.
            local, totals, out = state.buffer("modulator"), state.totals("indicator"), state.buffer("level")
            state.launch_blurred(
                "LocalMean", *self._launch_indicator(state), self.smoothing, totals, times=1.0, out=local
            )
            state.launch(
                "Grow",
                indicator=local,
                statistic=state.statistics.settle(totals),
                before=level,
                out=out,
                amount=share * (self.high - self.low),
                centred=self._centred,
            )
            level = state.memory["level"] = out
        return level

    def _bound(self, state: State) -> float:
        return self.high


@dataclass(frozen=True)
class ResidualAdaptive(_Growing):
    """R grows where the smoothed |u0 - u| exceeds its root mean square. Kim (B.1)-(B.4).

    Parameters
    ----------
    low, high : float
        R0 and R1. A larger `low` keeps more noise, and a larger `high` more structure.
    smoothing : int
        Passes of a 3-wide mean.
    first_step : bool
        Kim's variant that uses |S u0| on the first step, where the residual is still zero. The
        halving of (B.4) then starts one step earlier, so R still stays below `high`.
    """

    low: float = 0.4
    high: float = 4.0
    first_step: bool = False

    _launch = _Growing._launch

    def _share(self, step: int) -> float:
        updates = step if self.first_step else step - 1
        return 0.5**updates if updates else 0.0

    def _indicator(self, state: State) -> Array:
        return state.su if state.step == 1 else super()._indicator(state)

    def _launch_indicator(self, state: CompiledState) -> tuple[Array, Array]:
        return (state.su, 0.0) if state.step == 1 else super()._launch_indicator(state)


@dataclass(frozen=True)
class TFR(_Growing):
    """The texture-free residual schedule: R grows on steps 2 to 5. Lim and Williams (29)-(32).

    Their NSAD results need it to drive lambda, as in ``GradientWeighted(TFR())``, and their ITV results
    to drive beta itself. The parameters are those of `ResidualAdaptive`.
    """

    low: float = 0.5
    high: float = 5.0

    _launch = _Growing._launch

    def _share(self, step: int) -> float:
        return {2: 0.4, 3: 0.3, 4: 0.2, 5: 0.1}.get(step, 0.0)


@dataclass(frozen=True)
class ODOP(_Growing):
    """R grows with the smoothed Sobel gradient of u - u0, after steps 2, 4 and 6. Joo (4.5), (4.6).

    The parameters are those of `ResidualAdaptive`.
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
            others = (other for other in domain.axes if other != axis)
            return sum(2 * slope + domain.beside(slope, a, -1) + domain.beside(slope, a, 1) for a in others)

        return 2 * state.xp.sqrt(sum(sobel(axis) ** 2 for axis in domain.axes))

    def _launch_indicator(self, state: CompiledState) -> tuple[Array, Array]:
        out = state.buffer("sobel")
        state.launch("SobelResidual", u=state.u, start=state.start, out=out)
        return out, 0.0

    def _reach(self) -> int:
        return self.smoothing + 1


@dataclass(frozen=True)
class GradientWeighted(Constraint):
    """R = lambda (|grad u|^2 + eps^2)^(q/2). Kim (2.7) and (2.8); Lim and Williams (15).

    Parameters
    ----------
    base : Constraint
        Gives lambda, such as ``Constant(5.0)`` or ``TFR()``.
    q, eps : float
        Usually the operator's.
    """

    base: Constraint
    q: float = 1.0
    eps: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.base, Constraint):
            raise TypeError(f"base must be a constraint such as Constant(5.0), got {self.base!r}")
        _checks.number_field(self, "q", at_least=0)
        _checks.number_field(self, "eps", at_least=1e-15)

    @property
    def _global(self) -> bool:  # type: ignore[override]
        return self.base._global

    def __call__(self, state: State) -> Array:
        return self.base(state) * (state.domain.pixel_gradient2(state.u) + self.eps**2) ** (self.q / 2)

    def _launch(self, state: CompiledState) -> Array:
        out = state.buffer("constraint")
        state.launch("GradientWeight", u=state.u, times=self.base._launch(state), q=self.q, eps=self.eps, out=out)
        return out

    def _obstacle(self) -> str | None:
        return super()._obstacle() or self.base._obstacle()

    def _reach(self) -> int:
        return self.base._reach()


@dataclass(frozen=True)
class NoiseMatched(Constraint):
    """One R per image, such that the steady residual has the noise's variance. Kim (2.5).

    Parameters
    ----------
    sigma : float
        The noise level. Larger is smoother.
    """

    sigma: float

    _global = True

    def __post_init__(self) -> None:
        _checks.number_field(self, "sigma", above=0)

    def __call__(self, state: State) -> Array:
        work = state.domain.over_channels((state.start - state.u) * state.su)
        return state.xp.clip(state.mean_and_peak(work, work)[0] / self.sigma**2, 0.0, None)

    def _launch(self, state: CompiledState) -> Array:
        totals, out = state.totals("work"), state.buffer("constraint")
        state.launch("ResidualWork", totals, u=state.u, start=state.start, su=state.su)
        state.launch("FillWithMean", statistic=state.statistics.settle(totals), scale=self.sigma**-2, out=out)
        return out


@dataclass(frozen=True)
class LocalResidual(Constraint):
    """R = (local mean of |u0 - u|) / sigma^2, the right side of Kim (2.10).

    Parameters
    ----------
    sigma : float
        The noise level. Larger is smoother.
    smoothing : int
        Passes of a 3-wide mean.
    curvature : bool
        Multiply by the local mean of |S u|, which gives the local lambda of (2.9).
    """

    sigma: float
    smoothing: int = 2
    curvature: bool = False

    def __post_init__(self) -> None:
        _checks.number_field(self, "sigma", above=0)
        _checks.integer("smoothing", self.smoothing)

    def __call__(self, state: State) -> Array:
        def local(field: Array) -> Array:
            return state.domain.smooth(state.domain.magnitude(field), self.smoothing)

        return local(state.start - state.u) / self.sigma**2 * (local(state.su) if self.curvature else 1.0)

    def _launch(self, state: CompiledState) -> Array:
        out = state.buffer("constraint")
        state.launch_blurred("LocalMean", state.start, state.u, self.smoothing, times=self.sigma**-2, out=out)
        if self.curvature:
            state.launch_blurred("LocalMean", state.su, 0.0, self.smoothing, times=out, out=out)
        return out

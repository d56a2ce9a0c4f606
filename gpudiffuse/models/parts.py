"""The three kinds of part, and the model that joins them."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar

from .. import _checks
from ..backend.namespace import Array
from .state import CompiledState, State, Weights


class Part:
    """What operators, modulators, constraints and steppers share.

    Each has a definition on the array engine. One that also has a kernel defines `_launch`.
    """

    _global: ClassVar[bool] = False  # whether it uses statistics of the whole image

    def _obstacle(self) -> str | None:
        """Why the compiled engine cannot run this part. A subclass may have changed the formula."""
        if "_launch" in vars(type(self)):
            return None
        return f"{type(self).__name__} is written in Python only"

    def _bound(self, state: State) -> float | None:
        """An upper bound known before the run, if there is one: on M, on R, or on S's diagonal."""
        return None

    def _reach(self) -> int:
        """How many pixels away one step looks, beyond the operator's own stencil."""
        return int(getattr(self, "smoothing", 0))


class Operator(Part, abc.ABC):
    """The diffusion operator S. To write your own, define `weights`.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> class RowsOnly(gd.Operator):
    ...     def weights(self, state, axis):
    ...         return gd.Weights(1.0, 1.0) if axis == -1 else gd.Weights(0.0, 0.0)
    >>> gd.solve(np.array([[0.0, 4.0], [8.0, 8.0]]), gd.Model(RowsOnly()), gd.Explicit(0.25), steps=1).image
    array([[1., 3.],
           [8., 8.]])
    """

    _stores: ClassVar[tuple[str, ...]] = ("lower", "upper")  # which weights an implicit step must keep

    @abc.abstractmethod
    def weights(self, state: State, axis: int) -> Weights:
        """The weights of each pixel's two neighbours along `axis`, which counts from -1."""

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        raise NotImplementedError


class Coefficient(Part, abc.ABC):
    @abc.abstractmethod
    def __call__(self, state: State) -> Array:
        """A non-negative number, or an array that broadcasts to (batch, 1, *spatial)."""

    def _launch(self, state: CompiledState) -> Array:
        raise NotImplementedError


class Modulator(Coefficient):
    """The modulator M. To write your own, define `__call__(state)`; a plain function will do too."""


class Constraint(Coefficient):
    """The constraint R. To write your own, define `__call__(state)`; a plain function will do too."""


@dataclass(frozen=True)
class Model:
    """The equation du/dt + M S(u) = R (u0 - u).

    Parameters
    ----------
    operator : Operator
    modulator : Modulator or callable, optional
        M = 1 without one.
    constraint : Constraint or callable, optional
        R = 0 without one.
    presmoothing : float
        Start from u0 blurred by a 3-wide Gaussian of this standard deviation, as in Kumar et al. (2.4).
    chroma : float
        Every channel but the first diffuses this many times as fast: for brightness, then colour differences.
    """

    operator: Operator
    modulator: Any = None
    constraint: Any = None
    presmoothing: float = 0.0
    chroma: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.operator, Operator):
            raise TypeError(f"operator must be an Operator such as CCAD(), got {self.operator!r}")
        for name, other, example in (("modulator", Constraint, "END()"), ("constraint", Modulator, "Constant(0.6)")):
            part = getattr(self, name)
            if part is not None and (not callable(part) or isinstance(part, other | type)):
                raise TypeError(f"{name} must be a {name} such as {example}, or None, got {part!r}")
        _checks.number_field(self, "presmoothing", at_least=0)
        _checks.number_field(self, "chroma", above=0)

    @property
    def _parts(self) -> list[Any]:
        return [part for part in (self.operator, self.modulator, self.constraint) if part is not None]


def gaussian_side(sigma: float) -> float:
    """The outer weight of a Gaussian sampled at three points."""
    edge = math.exp(-0.5 / max(sigma, 0.01) ** 2)
    return edge / (1 + 2 * edge)

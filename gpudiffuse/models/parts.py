"""The three kinds of part, and the model that joins them.

Parts are public classes, so what the library needs of them has underscore names. Other modules do
not touch those: they call the functions at the end of this one.
"""

import abc
import math
from dataclasses import dataclass, replace
from typing import Any

from .. import _checks
from ..backend.arrays import Array, Field
from ..backend.layout import Space
from .state import CompiledState, State, Weights

# For choosing a step before the run, this stands in for an M or an R that has no bound.
_UNBOUNDED = 4.0
# A narrower Gaussian has no weight beside its centre, and a zero width cannot be divided by.
_NARROWEST_GAUSSIAN = 0.01


@dataclass(frozen=True)
class Traits:
    """What a part declares about itself, so that no other code needs to know its class."""

    # How many pixels away one step looks, beyond the operator's own stencil.
    reach: int = 0
    # Whether it uses a mean or a peak of the whole image.
    uses_statistics: bool = False
    # Why the compiled engine cannot run it; None if it can.
    obstacle: str | None = None

    # The rest concern operators only.
    # Whether it has a tensor in place of `Weights`.
    is_tensor: bool = False
    # Which of its `Weights` an implicit step must store.
    stored_weights: tuple[str, ...] = ("lower", "upper")
    # Whether the exact solution stays within the image's range, or within that range and zero.
    keeps_range: bool = True
    reaches_zero: bool = False
    # Whether it is in divergence form. Operators that are not drift towards the median.
    keeps_mean: bool = True
    # The share of an explicit step's stability limit that the named methods use. At the limit
    # itself, the finest pattern would flip its sign rather than fade.
    step_margin: float = 0.5
    # Whether its kernels give the right result on interleaved frames; see backend/interleaving.py.
    may_interleave: bool = False


class Part:
    """What operators, modulators, constraints and steppers share.

    Each has a definition on the array engine. One that also has a kernel defines `_launch`.
    """

    def _traits(self) -> Traits:
        return Traits()

    def _bound(self, state: State) -> float | None:
        """A sure upper bound on M, on R or on S's diagonal in this run; None if none is known beforehand."""
        return None

    def _largest(self) -> float:
        """About the largest M, R or diffusivity that it reaches on an image in units of its noise."""
        return _UNBOUNDED

    def _effective(self) -> float:
        """Like `_largest`, but where there is something to smooth. It sets the width of a tile's halo."""
        return math.inf


class Operator(Part, abc.ABC):
    """The diffusion operator S. To write your own, define `weights`.

    See Also
    --------
    Weights, State, Model
    TensorOperator : For diffusion that is oblique to the axes.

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

    @abc.abstractmethod
    def weights(self, state: State, axis: int) -> Weights:
        """The weights of each pixel's two neighbours along `axis`, which counts from -1."""

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        """Run the kernel. `io` is the `Diffusion` struct of kernels/operators.h."""
        raise NotImplementedError

    def _largest(self) -> float:
        return 1.0

    def _drift_stiffness(self, diffusivity: float, space: Space) -> float:
        """The reciprocal of the explicit step that a first-order term allows; 0 without such a term."""
        return 0.0


class Coefficient(Part, abc.ABC):
    """A part whose value is one number for each pixel: a modulator or a constraint."""

    @abc.abstractmethod
    def __call__(self, state: State) -> Field:
        """A non-negative number, or an array that broadcasts to (batch, 1, *spatial)."""

    def _launch(self, state: CompiledState) -> Field:
        """The same value, from kernels."""
        raise NotImplementedError


class Modulator(Coefficient):
    """The modulator M, which says how fast each pixel diffuses.

    To write your own, define ``__call__(state)``. A plain function of the `State` will do too.
    """


class Constraint(Coefficient):
    """The constraint R, which says how strongly each pixel is drawn back to the noisy image.

    To write your own, define ``__call__(state)``. A plain function of the `State` will do too.
    """


@dataclass(frozen=True)
class Model:
    """The equation du/dt + M S(u) = R (u0 - u), for `solve`.

    Parameters
    ----------
    operator : Operator
        S, the diffusion itself.
    modulator : Modulator or callable, optional
        M, which is 1 without one.
    constraint : Constraint or callable, optional
        R, which is 0 without one.
    presmoothing : float
        Start from u0 blurred by a 3-wide Gaussian of this standard deviation, as in Kumar et al. (2.4).
    chroma : float
        Every channel but the first diffuses this many times as fast. It suits an image whose
        channels are brightness and then colour differences.
    """

    operator: Operator
    modulator: Any = None
    constraint: Any = None
    presmoothing: float = 0.0
    chroma: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.operator, Operator):
            raise TypeError(f"operator must be an Operator such as CCAD(), got {self.operator!r}")
        _check_coefficient("modulator", self.modulator, wrong_kind=Constraint, example="END()")
        _check_coefficient("constraint", self.constraint, wrong_kind=Modulator, example="Constant(0.6)")
        _checks.number_field(self, "presmoothing", at_least=0)
        _checks.number_field(self, "chroma", above=0)


def _check_coefficient(name: str, part: object, wrong_kind: type, example: str) -> None:
    if part is None:
        return
    if not callable(part) or isinstance(part, (wrong_kind, type)):
        raise TypeError(f"{name} must be a {name} such as {example}, or None, got {part!r}")


def parts_of(model: Model) -> list[Any]:
    """The model's operator, and its modulator and constraint if it has them."""
    return [part for part in (model.operator, model.modulator, model.constraint) if part is not None]


def traits_of(part: object) -> Traits:
    """What a part declares. A plain function declares nothing, and has no kernel."""
    if not isinstance(part, Part):
        return Traits(obstacle=f"{part!r} is a Python function")
    traits = part._traits()
    # A subclass may have changed the formula, so a kernel that it merely inherits is not used.
    if "_launch" not in vars(type(part)):
        return replace(traits, obstacle=f"{type(part).__name__} is written in Python only")
    return traits


def bound_of(part: object, state: State) -> float | None:
    """A part's sure upper bound in this run. None if it has none, or if its formula is a user's."""
    if not isinstance(part, Part) or traits_of(part).obstacle:
        return None
    return part._bound(state)


def largest_of(part: Part) -> float:
    """About the largest M, R or diffusivity that a part of a named method reaches."""
    return part._largest()


def effective_of(part: Part) -> float:
    """A lower limit than `largest_of` that holds wherever there is something to smooth, or infinity."""
    return part._effective()


def drift_stiffness_of(operator: Operator, diffusivity: float, space: Space) -> float:
    """The reciprocal of the explicit step that an operator's first-order term allows."""
    return operator._drift_stiffness(diffusivity, space)


def launch_operator(operator: Operator, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
    """Run an operator's kernel. `io` is the `Diffusion` struct of kernels/operators.h."""
    operator._launch(state, totals, io)


def launch_coefficient(part: Coefficient, state: CompiledState) -> Field:
    """Compute a modulator or a constraint with its kernels."""
    return part._launch(state)


def gaussian_side(sigma: float) -> float:
    """The outer weight of a Gaussian sampled at three points."""
    edge = math.exp(-0.5 / max(sigma, _NARROWEST_GAUSSIAN) ** 2)
    return edge / (1 + 2 * edge)

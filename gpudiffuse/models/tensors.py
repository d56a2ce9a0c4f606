"""Operators that diffuse at different rates in different directions."""

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .. import _checks
from ..backend.arrays import Array
from ..backend.namespace import clipped, namespace
from . import cells, diffusivities, eigen, gaussian
from .diffusivities import DIFFUSIVITIES
from .operators import inverse_square
from .parts import Operator, Traits
from .state import CompiledState, State, Weights

# At two thirds of the limit, the finest pattern falls to a third in each step.
_STEP_MARGIN = 2 / 3
# As in kernels/tensors.h. Beyond it, the exponential is nothing.
_LARGEST_EXPONENT = 80.0


class TensorOperator(Operator):
    """The operator S u = -div(D grad u), where D is a matrix at each pixel. To write your own, define `tensor`.

    It takes `Explicit` and `SecondOrder`, since the implicit steppers work along one axis at a time. `Explicit`
    is stable for dt <= h^2 / (2 d), where d is the largest eigenvalue of D and h is the finest spacing. That holds
    in two and in three dimensions. A step keeps the image's sum and never raises its variance, but single pixels
    can overshoot their neighbours.

    See Also
    --------
    CoherenceEnhancing, EdgeEnhancing, Operator

    Examples
    --------
    This one diffuses along the main diagonal, so it keeps a stripe in that direction and fades one across it.

    >>> import numpy as np, gpudiffuse as gd
    >>> class Diagonal(gd.TensorOperator):
    ...     def tensor(self, state):
    ...         return [[0.5, 0.5], [0.5, 0.5]]
    >>> stripes = np.eye(21), np.eye(21)[::-1]
    >>> results = [gd.solve(stripe, gd.Model(Diagonal()), gd.Explicit(0.25), steps=4).image for stripe in stripes]
    >>> [round(float(result[10, 10]), 2) for result in results]
    [1.0, 0.42]
    """

    @abc.abstractmethod
    def tensor(self, state: State) -> Sequence[Sequence[Any]]:
        """D, with a row and a column for each spatial axis, in the image's order.

        It must be symmetric, with no negative eigenvalue. Each entry is a number, or an array that broadcasts to
        (batch, 1, *spatial).
        """

    def weights(self, state: State, axis: int) -> Weights:
        """A tensor has no weights along single axes."""
        raise TypeError(f"{type(self).__name__} has mixed derivatives, which Weights cannot hold")

    def _traits(self) -> Traits:
        return Traits(is_tensor=True, keeps_range=False, step_margin=_STEP_MARGIN)


def tensor_diagonal(largest_eigenvalue: Any, spacing: Sequence[float]) -> Any:
    """What stands for the diagonal of S in a stepper's limit: half of S's norm. cells.py says why."""
    return 2 * largest_eigenvalue / min(spacing) ** 2


class _Rule(NamedTuple):
    """Gives each direction its diffusivity, from how much the image varies along it. The larger of two counts."""

    k: float = 0.0  # 0 if no direction diffuses for being flat
    diffusivity: str = "rational"
    coherence: float = 0.0  # 0 if none diffuses for being coherent
    alpha: float = 0.0

    def __call__(self, variation: Array, greatest: Array) -> Array:
        xp = namespace(variation)
        value = xp.zeros_like(variation)
        if self.k:
            value = diffusivities.evaluate(self.diffusivity, variation * inverse_square(self.k))
        if self.coherence:
            ratio = clipped(self.coherence / (greatest - variation + eigen.TINY), high=_LARGEST_EXPONENT**0.5)
            value = xp.maximum(value, self.alpha + (1 - self.alpha) * xp.exp(-(ratio**2)))
        return value


class _FromStructure(TensorOperator):
    """D has the eigenvectors of the structure tensor, G_rho * (grad u_presmoothed (grad u_presmoothed)')."""

    presmoothing: float
    rho: float
    refresh: int

    @property
    @abc.abstractmethod
    def _rule(self) -> _Rule: ...

    def _check_scales(self) -> None:
        _checks.number_field(self, "presmoothing", at_least=0)
        _checks.number_field(self, "rho", at_least=0)
        _checks.integer("refresh", self.refresh, at_least=1)

    def _is_due(self, state: State) -> bool:
        return (state.step - 1) % self.refresh == 0

    def tensor(self, state: State) -> Sequence[Sequence[Any]]:
        if not self._is_due(state):
            return state.memory["tensor"]
        domain = state.domain
        size = len(domain.axes)
        products = cells.gradient_products(domain, gaussian.blurred_within_walls(domain, state.u, self.presmoothing))
        structure = eigen.decompose(
            {place: gaussian.blurred(domain, product, self.rho) for place, product in products.items()}, size
        )
        variations = [clipped(value, low=0.0) for value in structure.values]
        greatest = functools.reduce(state.xp.maximum, variations)
        d = structure.with_values([self._rule(variation, greatest) for variation in variations])
        state.memory["tensor"] = [[d[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]
        return state.memory["tensor"]

    def _launch_tensor(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        tensor = state.buffer("tensor", len(eigen.upper_triangle(state.grid.ndim)))
        if self._is_due(state):
            presmoothed = gaussian.launch_blur_within_walls(state, io["u"], self.presmoothing)
            state.launch("GradientProducts", u=presmoothed, out=tensor)
            rule = self._rule
            state.launch_on_planes(
                "DiffusionTensor",
                structure=gaussian.launch_blur(state, tensor, self.rho),
                out=tensor,
                inverse_k2=inverse_square(rule.k) if rule.k else 0.0,
                kind=diffusivities.number_of(rule.diffusivity),
                coherence=rule.coherence,
                alpha=rule.alpha,
            )
        state.launch("TensorDiffusion", totals, io=io, tensor=tensor)

    def _traits(self) -> Traits:
        # The far tails of the two Gaussians weigh little, and only a step that finds D again looks through them.
        reach = math.ceil(2 * math.hypot(self.presmoothing, self.rho) / math.sqrt(self.refresh))
        return replace(super()._traits(), reach=reach)

    def _bound(self, state: State) -> float:
        return float(tensor_diagonal(1.0, state.domain.spacing))


@dataclass(frozen=True)
class CoherenceEnhancing(_FromStructure):
    """Weickert's coherence-enhancing diffusion, which smooths along lines, fibres and sheets, and closes their gaps.

    Let m be an eigenvalue of the structure tensor, and m1 the greatest. Its direction diffuses at the rate
    alpha + (1 - alpha) exp(-(coherence / (m1 - m))^2). For an image that is the paper's rule, with C = coherence^2.
    In a volume, it picks one direction in a tube and two in a sheet.

    Parameters
    ----------
    coherence : float
        A squared gradient. Where m1 - m is well below it, nothing counts as coherent.
    presmoothing : float
        The width of the Gaussian that blurs the image before its gradient is taken; the paper's sigma.
    rho : float
        The width of the Gaussian over which orientation is averaged. Gaps of about this length are closed.
    alpha : float
        The least rate, which is that across a fibre.
    k : float
        With this, a direction diffuses at least at exp(-m / k^2), which also cleans flat regions. The paper has no
        such term, and 0 leaves it out.
    refresh : int
        D is found again after this many steps.

    References
    ----------
    J. Weickert, "Coherence-enhancing diffusion filtering", International Journal of Computer Vision 31, 1999.
    """

    coherence: float = 1.0
    presmoothing: float = 0.5
    rho: float = 4.0
    alpha: float = 0.001
    k: float = 0.0
    refresh: int = 1

    def __post_init__(self) -> None:
        self._check_scales()
        _checks.number_field(self, "coherence", above=0)
        _checks.number_field(self, "alpha", at_least=0, at_most=1)
        _checks.number_field(self, "k", at_least=0)

    @property
    def _rule(self) -> _Rule:
        return _Rule(self.k, "exponential", self.coherence, self.alpha)

    _launch = _FromStructure._launch_tensor


@dataclass(frozen=True)
class EdgeEnhancing(_FromStructure):
    """Weickert's edge-enhancing diffusion, which slows down across an edge and goes on along it.

    A direction in which the structure tensor has the eigenvalue m diffuses at the rate c(sqrt(m) / k). Along an
    edge m is 0, so the rate there is full.

    Parameters
    ----------
    k : float
        Gradients above it count as edges. Larger is smoother.
    presmoothing : float
        The width of the Gaussian that blurs the image before its gradient is taken.
    diffusivity : {"rational", "exponential", "tukey", "charbonnier"}
        The function c, as in `PeronaMalik`.
    rho : float
        The width of a Gaussian over which orientation is averaged. The published model has none.
    refresh : int
        D is found again after this many steps.

    References
    ----------
    J. Weickert, "Anisotropic Diffusion in Image Processing", Teubner, 1998, section 5.1.
    """

    k: float
    presmoothing: float = 1.0
    diffusivity: str = "rational"
    rho: float = 0.0
    refresh: int = 1

    def __post_init__(self) -> None:
        self._check_scales()
        _checks.number_field(self, "k", above=0)
        _checks.choice("diffusivity", self.diffusivity, DIFFUSIVITIES)

    @property
    def _rule(self) -> _Rule:
        return _Rule(self.k, self.diffusivity)

    _launch = _FromStructure._launch_tensor

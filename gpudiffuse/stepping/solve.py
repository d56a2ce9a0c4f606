"""`solve`: a model, a stepper and a stopping rule, on numbers taken as they are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..backend import devices
from ..backend.arrays import Array, HostArray, UserArray, numpy_dtype
from ..backend.layout import BatchAxis, ChannelAxis, Layout
from ..backend.namespace import as_array, as_kind_of, cast, namespace, working_dtype
from ..models.domain import Domain
from ..models.parts import Model, parts_of, traits_of
from ..models.state import State
from .loop import Problem, integrate
from .stepper import Stepper


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    image : array
        The last iterate, in float32 or float64.
    steps : int
        How many steps were taken; in a batch, by the image that took most.
    converged : bool
        False if `max_steps` ended the run before `tol` was met.
    history : numpy.ndarray
        The max-norm of each step's change. A batch has a column per image, 0 once it has stopped.
    constraint : array
        R on the last step, in the image's shape without its channel axis.
    imaginary : array or None
        The imaginary part, after `ComplexTime`.
    """

    image: UserArray
    steps: int
    converged: bool
    history: HostArray
    constraint: UserArray
    imaginary: UserArray = None


def solve(
    image: UserArray,
    model: Model,
    stepper: Stepper,
    *,
    steps: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    channel_axis: ChannelAxis = "auto",
    batch_axis: BatchAxis = None,
    spacing: Any = None,
    mask: UserArray = None,
    callback: Callable[[int, UserArray], object] | None = None,
    engine: str = "auto",
) -> Solution:
    """Advance du/dt + M S(u) = R (u0 - u) from u = u0 = `image`. Nothing is rescaled.

    Parameters
    ----------
    image : array
        Of any array library. It is never changed. Integers are converted to floats.
    model : Model
        The operator S, the modulator M and the constraint R.
    stepper : ThetaADI, AOS, Theta, Explicit, SecondOrder or ComplexTime
        The scheme, with its step.
    steps : int, optional
        Take exactly this many steps.
    tol : float, optional
        Instead, stop each image after the first step that changes none of its pixels by `tol` or more.
    max_steps : int, optional
        With `tol`, give up after this many; 1000 by default.
    channel_axis, batch_axis, spacing, mask
        As in `denoise`, except that `spacing` is used as given, and a pixel that is invalid in one
        channel is a hole in all.
    callback : callable, optional
        Called after each step with its number, from 1, and a copy of the image.
    engine : {"auto", "array", "compiled"}
        "auto" runs kernels where they apply, and array operations elsewhere.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError
        If an explicit step is beyond its stability limit.
    FloatingPointError
        If the solution becomes NaN or infinite, or ADI diverges.

    See Also
    --------
    denoise : Finds the noise level, and chooses the parameters from it.
    published : The papers' own settings.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.05, (32, 48))
    >>> model = gd.Model(gd.CCAD(q=1.8), modulator=gd.END(chi=0.9), constraint=gd.ResidualAdaptive(0.4, 4.0))
    >>> solution = gd.solve(noisy, model, gd.ThetaADI(dt=1.0), steps=4)
    >>> solution.steps, bool(solution.image.std() < noisy.std() / 2)
    (4, True)
    """
    problem = Problem.checked(model, stepper, steps=steps, tol=tol, max_steps=max_steps)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (step, image), got {callback!r}")
    array = as_array(image)
    xp = namespace(array)
    dtype = working_dtype("image", numpy_dtype(array))
    layout = Layout.of(array.shape, channel_axis, batch_axis)
    # A user's own part may count on the axes as they were given.
    if not any(traits_of(part).obstacle for part in parts_of(model)):
        layout = layout.without_flat_axes()
    space = layout.space(spacing)

    with devices.working_where(array):
        given = layout.to_inner(cast(array, dtype))
        valid = _valid_pixels(given, layout.inner_mask(image, array, mask))
        start = given
        if valid is not None:
            start = xp.where(valid, given, xp.zeros_like(given))

        def for_user(field: Array, in_holes: Array, copy: bool = False) -> UserArray:
            if valid is not None:
                field = xp.where(valid, field, in_holes)
            field = layout.to_outer(field)
            if copy:
                field = xp.asarray(field, copy=True)
            return as_kind_of(image, field)

        def report(state: State) -> None:
            if callback:
                callback(state.step, for_user(state.u, given, copy=True))

        domain = Domain.of(start, space, valid=valid)
        outcome = integrate(start, domain, problem, engine, after_step=report)
        state = outcome.state
        constraint = domain.over_channels(xp.zeros_like(start[:, :1, ...]) + state.constraint)
        imaginary = state.memory.get("imaginary")
        if imaginary is not None:
            imaginary = for_user(imaginary, xp.zeros_like(imaginary))
        return Solution(
            image=for_user(state.u, given, copy=state.step == 0),  # with no step taken, u is the input itself
            steps=state.step,
            converged=outcome.converged,
            history=outcome.changes if layout.batch else outcome.changes[:, 0],
            constraint=as_kind_of(image, layout.plane_to_outer(constraint)),
            imaginary=imaginary,
        )


def _valid_pixels(image: Array, mask: Array | None) -> Array | None:
    """A plane that is True where every channel is finite and unmasked; None if that is everywhere."""
    xp = namespace(image)
    valid = xp.isfinite(image)
    if mask is not None:
        valid = valid & mask
    if xp.all(valid):
        return None
    return xp.all(valid, axis=1, keepdims=True)

"""`solve`: a model, a stepper and a stopping rule, on numbers taken as they are."""

from collections.abc import Callable
from dataclasses import dataclass

from ..backend import cupy_device, devices
from ..backend.layout import BatchAxis, ChannelAxis, Layout
from ..backend.namespace import Array, as_array, as_kind_of, cast, contiguous, namespace, numpy_dtype, working_dtype
from ..models.domain import Domain
from ..models.parts import Model
from ..models.state import State
from .loop import Problem, march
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

    image: Array
    steps: int
    converged: bool
    history: Array
    constraint: Array
    imaginary: Array = None


def solve(
    image: Array,
    model: Model,
    stepper: Stepper,
    *,
    steps: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    channel_axis: ChannelAxis = "auto",
    batch_axis: BatchAxis = None,
    spacing: Array = None,
    mask: Array = None,
    callback: Callable[[int, Array], object] | None = None,
    engine: str = "auto",
) -> Solution:
    """Advance du/dt + M S(u) = R (u0 - u) from u = u0 = `image`. Nothing is rescaled.

    Parameters
    ----------
    image : array
        Of any array library. It is never changed. Integers are converted to floats.
    model : Model
    stepper : ThetaADI, AOS, Theta, Explicit, SecondOrder or ComplexTime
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

    Returns
    -------
    Solution

    Raises
    ------
    ValueError
        If an explicit step is beyond its stability limit.
    FloatingPointError
        If the solution becomes NaN or infinite, or ADI diverges.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.05, (32, 48))
    >>> model = gd.Model(gd.CCAD(q=1.8), modulator=gd.END(chi=0.9), constraint=gd.ResidualAdaptive(0.4, 4.0))
    >>> solution = gd.solve(noisy, model, gd.ThetaADI(dt=1.0), steps=4)
    >>> solution.steps, bool(solution.image.std() < noisy.std() / 2)
    (4, True)
    """
    problem = Problem.checked(model, stepper, steps, tol, max_steps)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (step, image), got {callback!r}")
    array = as_array(image)
    xp, dtype = namespace(array), working_dtype("image", numpy_dtype(array))
    layout = Layout.of(array.shape, channel_axis, batch_axis)
    distances = layout.spacing(spacing)
    with devices.working_on(cupy_device.device_of(array)):
        given = start = layout.inward(cast(array, dtype))
        good, mask = xp.isfinite(start), layout.full_mask(image, array, mask)
        good = good if mask is None else good & layout.inward(mask)
        valid = None
        if not xp.all(good):
            good = xp.all(good, axis=1, keepdims=True)
            start, valid = xp.where(good, start, xp.zeros_like(start)), contiguous(cast(good, dtype))

        def export(field: Array, holes: Array, copy: bool = False) -> Array:
            field = layout.outward(field if valid is None else xp.where(good, field, holes))
            return as_kind_of(image, xp.asarray(field, copy=True) if copy else field)

        def report(state: State) -> None:
            if callback:
                callback(state.step, export(state.u, given, copy=True))

        domain = Domain(start, distances, (0,) * len(distances), valid, valid)
        outcome = march(start, domain, problem, engine, after_step=report)
        state, imaginary = outcome.state, outcome.state.memory.get("imaginary")
        constraint = domain.over_channels(xp.zeros_like(start[:, :1, ...]) + state.constraint)
        return Solution(
            image=export(state.u, given, copy=state.step == 0),
            steps=state.step,
            converged=outcome.converged,
            history=outcome.changes if layout.batch else outcome.changes[:, 0],
            constraint=as_kind_of(image, layout.outward_plane(constraint)),
            imaginary=None if imaginary is None else export(imaginary, xp.zeros_like(imaginary)),
        )

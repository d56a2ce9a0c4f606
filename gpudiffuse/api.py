"""The front door: `denoise`, and the calls that say what it would do."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .backend import devices
from .backend.layout import BatchAxis, ChannelAxis, Layout
from .backend.namespace import Array, as_array, as_kind_of, is_from, numpy_dtype, working_dtype
from .noise.estimate import NoiseEstimate
from .pipeline import learned
from .pipeline.pixels import Pixels
from .pipeline.plan import Plan
from .pipeline.request import Request
from .pipeline.whole import denoise_whole, plan_whole


def denoise(
    image: Array,
    method: str = "auto",
    *,
    sigma: Any = None,
    strength: float = 1.0,
    noise: str | NoiseEstimate = "auto",
    channel_axis: ChannelAxis = "auto",
    batch_axis: BatchAxis = None,
    spacing: Any = None,
    mask: Array = None,
    dtype: Any = None,
    device: str | None = None,
    engine: str = "auto",
    **method_options: Any,
) -> Array:
    """Remove noise from a signal, an image, a volume, or a batch of them.

    Parameters
    ----------
    image : array
        Integers or floats on any scale, from NumPy, CuPy, PyTorch, Dask or any array-API library. It
        is never changed. NaN and infinity count as holes.
    method : str
        One of `methods()`. "auto" is the one that measures best, and may change between releases.
    sigma : float or one per channel, optional
        The noise's standard deviation, in the image's own units. Larger is smoother. It is estimated
        if left out; if given, ``noise="auto"`` means white Gaussian noise.
    strength : float
        Larger is smoother, and 0 returns the input.
    noise : {"auto", "gaussian", "poisson", "speckle", "impulse"} or NoiseEstimate
        "auto" finds how the noise depends on brightness and how it is correlated, but does not look
        for impulses. An estimate from `estimate_noise` treats a whole series alike.
    channel_axis : int, None or "auto"
        "auto" takes a last axis of length 4 or less as channels, if there are three axes or more.
        None means there are no channels.
    batch_axis : int or tuple of int, optional
        Along these axes are separate images, each with its own noise level.
    spacing : float or one per spatial axis, optional
        The distances between pixels. Only their ratios matter.
    mask : boolean array, optional
        True where a pixel is valid. Other pixels affect nothing, and come back as they were.
    dtype : dtype, optional
        Of the result, on the input's scale. By default the input's; integers are rounded and clipped.
    device : {"cpu", "cuda", "cuda:N", "auto"}, optional
        Where to compute; by default where the image is. "auto" takes a GPU if one works.
    engine : {"auto", "array", "compiled"}
    **method_options
        The method's own parameters, in units of the noise level; see docs/methods.md.

    Returns
    -------
    array
        Of the input's shape, array type and device, and within its range. Lazy for a Dask array.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> step = np.repeat([[10000, 30000]], 32, axis=1).repeat(64, axis=0)
    >>> noisy = gd.noise.gaussian(step, 500, seed=0).astype(np.uint16)
    >>> clean = gd.denoise(noisy)
    >>> clean.dtype, bool(gd.metrics.mae(step, clean) < gd.metrics.mae(step, noisy) / 4)
    (dtype('uint16'), True)
    """
    settings = {"sigma": sigma, "strength": strength, "noise": noise, "spacing": spacing, "dtype": dtype}
    settings |= {"device": device, "engine": engine, **method_options}
    if is_from("dask.array", "Array", image):
        from .scale.lazy import denoise_lazily

        layout = _layout_of_lazy(image, channel_axis, batch_axis)
        return denoise_lazily(Request.checked(layout, image.dtype, method, **settings), image, mask)
    request, pixels = _prepare(image, method, channel_axis, batch_axis, mask, settings)
    devices.choose(device, pixels.values)  # a missing GPU is an error even if there is no noise
    with devices.working_on(devices.choose(None, pixels.values)):
        result = request.layout.outward(denoise_whole(request, pixels)[0])
    if is_from("numpy.ma", "MaskedArray", image):
        fill_value = image.fill_value if result.dtype == image.dtype else None
        return np.ma.MaskedArray(result, image.mask.copy(), fill_value=fill_value)
    return as_kind_of(image, result)


def _layout_of_lazy(image: Array, channel_axis: ChannelAxis, batch_axis: BatchAxis) -> Layout:
    if np.isnan(image.shape).any():
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    return Layout.of(image.shape, channel_axis, batch_axis)


def _prepare(
    image: Array, method: str, channel_axis: ChannelAxis, batch_axis: BatchAxis, mask: Array, settings: dict[str, Any]
) -> tuple[Request, Pixels]:
    array = as_array(image)
    working_dtype("image", numpy_dtype(array))
    layout = Layout.of(array.shape, channel_axis, batch_axis)
    request = Request.checked(layout, numpy_dtype(array), method, **settings)
    with devices.working_on(devices.choose(None, array)):
        mask = layout.full_mask(image, array, mask)
        return request, Pixels(layout.inward(array), None if mask is None else layout.inward(mask))


def _plans(
    image: Array, method: str, channel_axis: ChannelAxis, batch_axis: BatchAxis, mask: Array, settings: dict[str, Any]
) -> tuple[Layout, list[Plan]]:
    if is_from("dask.array", "Array", image):
        from .scale.lazy import plan_now

        layout = _layout_of_lazy(image, channel_axis, batch_axis)
        return layout, plan_now(Request.checked(layout, image.dtype, method, **settings), image, mask)
    request, pixels = _prepare(image, method, channel_axis, batch_axis, mask, settings)
    with devices.working_on(devices.choose(None, pixels.values)):
        return request.layout, plan_whole(request, pixels)[1]


def estimate_noise(
    image: Array, noise: str = "auto", *, channel_axis: ChannelAxis = "auto", mask: Array = None
) -> NoiseEstimate:
    """Estimate one image's noise: its level at each brightness, and how it is correlated.

    The arguments are those of `denoise`.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> scene = np.linspace(20, 400, 256) * np.ones((256, 1))
    >>> estimate = gd.estimate_noise(gd.noise.poisson(scene, gain=2.0, seed=0))
    >>> estimate.kind, round(estimate.gain, 1)
    ('poisson', 2.0)
    >>> next_frame = gd.denoise(gd.noise.poisson(scene, gain=2.0, seed=1), noise=estimate)
    """
    return _plans(image, "auto", channel_axis, None, mask, {"noise": noise, "strength": 0})[1][0].noise()


def estimate_sigma(
    image: Array, *, channel_axis: ChannelAxis = "auto", batch_axis: BatchAxis = None, mask: Array = None
) -> Array:
    """Estimate the standard deviation of the noise, in the image's own units.

    The arguments are those of `denoise`.

    Returns
    -------
    float or numpy.ndarray
        An array has the batch axes, then the channel axis, whichever there are.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> round(gd.estimate_sigma(gd.noise.gaussian(np.zeros((256, 256)), 12.0, seed=0)))
    12
    """
    layout, plans = _plans(image, "auto", channel_axis, batch_axis, mask, {"strength": 0})
    sigmas = np.empty(layout.inner_shape[:2])
    for plan in plans:
        sigmas[plan.images] = plan.sigmas
    sigmas = sigmas.reshape(layout.sizes(layout.batch + layout.channel))
    return sigmas if sigmas.ndim else float(sigmas)


@dataclass(frozen=True)
class Explanation:
    """What `denoise` would do to an image.

    Attributes
    ----------
    method : str
    noise : NoiseEstimate
    options : dict
        The method's options, with the defaults for this image filled in.
    detail : str
        How the method is applied to this kind of data.
    """

    method: str
    noise: NoiseEstimate
    options: dict[str, Any]
    detail: str

    @classmethod
    def _of(cls, plan: Plan) -> "Explanation":
        method, noise = plan.request.method, plan.noise()
        if plan.stabiliser is None:
            detail = "nothing to smooth"
        elif method == "learned":
            detail = learned.describe(plan.request, len(plan.channels), noise._descriptors)
        else:
            problem = plan.problem()
            detail = f"{'at most ' * bool(problem.tol)}{problem.steps} steps of {problem.stepper.dt:.3g}"
        return cls(method, noise, dict(plan.values), detail)

    def __str__(self) -> str:
        return f"{self.noise}; {self.method} ({self.detail})"


def explain(
    image: Array, method: str = "auto", *, channel_axis: ChannelAxis = "auto", mask: Array = None, **arguments: Any
) -> Explanation:
    """Say what `denoise` would find in one image and do with it, given the same arguments.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> print(gd.explain(gd.noise.gaussian(np.zeros((64, 64)), 12.0, seed=0), sigma=12))
    gaussian noise, sigma 12, white; learned (grey network for white noise)
    """
    if arguments.pop("batch_axis", None) is not None:
        raise TypeError("explain takes one image, not a batch_axis; call it on an image of the batch")
    return Explanation._of(_plans(image, method, channel_axis, None, mask, arguments)[1][0])

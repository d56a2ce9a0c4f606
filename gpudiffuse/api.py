"""The front door: `denoise`, and the calls that say what it would do."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .backend import devices
from .backend.arrays import UserArray, is_from, numpy_dtype
from .backend.layout import BatchAxis, ChannelAxis, Layout
from .backend.namespace import as_array, as_kind_of, working_dtype
from .backend.progress import reported_to
from .noise.estimate import NoiseEstimate, estimate_of
from .pipeline.explanation import Explanation, explanation_of
from .pipeline.pixels import Pixels
from .pipeline.plan import Plan
from .pipeline.planning import plan_images
from .pipeline.request import Request
from .pipeline.whole import InMemory, denoise_whole

# Pickled explanations may name this module.
__all__ = ["Explanation", "denoise", "estimate_noise", "estimate_sigma", "explain"]


def denoise(
    image: UserArray,
    method: str = "auto",
    *,
    sigma: Any = None,
    strength: float = 1.0,
    noise: str | NoiseEstimate = "auto",
    channel_axis: ChannelAxis = "auto",
    batch_axis: BatchAxis = None,
    time_axis: int | None = None,
    spacing: Any = None,
    mask: UserArray = None,
    dtype: Any = None,
    device: str | None = None,
    engine: str = "auto",
    progress: Callable[[float], object] | None = None,
    **method_options: Any,
) -> UserArray:
    """Remove noise from a signal, an image, a volume, or a series or batch of them.

    Parameters
    ----------
    image : array
        Integers or floats on any scale, from NumPy, CuPy, PyTorch, Dask or any array-API library. It
        is never changed. NaN and infinity count as holes.
    method : str
        One of `methods()`. "auto" is "learned", and may change between releases.
    sigma : float, one per channel, or array, optional
        The noise's standard deviation, in the image's own units. Larger is smoother. It is estimated
        if left out; if given, ``noise="auto"`` means white Gaussian noise. For the learned methods it
        may be a map, of the image's shape or its spatial shape, with a level for each pixel.
    strength : float
        Larger is smoother, and 0 returns the input.
    noise : {"auto", "gaussian", "poisson", "speckle", "impulse", "rician"} or NoiseEstimate
        "auto" finds how the noise depends on brightness and how it is correlated, but does not look
        for impulses. "rician" is magnitude MRI, whose bias it removes, so that the result can fall
        below the input's range. An estimate from `estimate_noise` treats a whole series alike.
    channel_axis : int, None or "auto"
        "auto" takes a last axis of length 4 or less as channels, if there are three axes or more.
        None means there are no channels.
    batch_axis : int or tuple of int, optional
        Along these axes are separate images, each with its own noise level.
    time_axis : int, optional
        Along this axis are frames of one scene. Each has its own noise level, and is averaged with
        its neighbours wherever they agree once motion and changes of brightness are allowed for.
    spacing : float or one per spatial axis, optional
        The distances between pixels. Only their ratios matter. Those of a volume are measured if
        they are left out, except by a paper's method that is given `sigma`.
    mask : boolean array, optional
        True where a pixel is valid. Other pixels affect nothing, and come back as they were.
    dtype : dtype, optional
        Of the result, on the input's scale. By default the input's; integers are rounded and clipped.
        A float type also sets the working precision, so "float32" spares a GPU the slow float64
        arithmetic that float64 and 32-bit integers get otherwise.
    device : {"cpu", "cuda", "cuda:N", "cuda:all", "auto"}, optional
        Where to compute; by default where the image is. "auto" takes a GPU if one works.
        "cuda:all" shares the chunks of a Dask array among all GPUs.
    engine : {"auto", "array", "compiled"}
        "auto" runs kernels where they apply, and array operations elsewhere.
    progress : callable, optional
        It is called on the calling thread, several times a second, with the fraction of the work that is done.
        That starts at 0, never falls, and is 1 at the end. An exception from it stops the call. It does not
        change the result. A Dask array does no work here, so it cannot take one.
    **method_options
        The method's own parameters, in units of the noise level; see docs/methods.md.

    Returns
    -------
    array
        Of the input's shape, array type and device, and within its range. Lazy for a Dask array.
        An xarray, pandas or Pillow object gives a NumPy array; `gpudiffuse.xarray` keeps the labels.

    See Also
    --------
    explain : Says what this call would do.
    solve : Advances a model of your own, on the numbers as they are.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> step = np.repeat([[10000, 30000]], 32, axis=1).repeat(64, axis=0)
    >>> noisy = gd.noise.gaussian(step, 500, seed=0).astype(np.uint16)
    >>> clean = gd.denoise(noisy)
    >>> clean.dtype, bool(gd.metrics.mae(step, clean) < gd.metrics.mae(step, noisy) / 4)
    (dtype('uint16'), True)
    """
    array = _plain(image)
    request = _request(
        array,
        method,
        channel_axis=channel_axis,
        batch_axis=batch_axis,
        time_axis=time_axis,
        sigma=sigma,
        strength=strength,
        noise=noise,
        spacing=spacing,
        dtype=dtype,
        device=device,
        engine=engine,
        **method_options,
    )
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of the fraction that is done, got {progress!r}")
    if _is_lazy(array):
        if progress is not None:
            raise ValueError("a Dask array is denoised when it is computed; use Dask's ProgressBar, not progress")
        from .scale.lazy import denoise_lazily

        return denoise_lazily(request, array, mask)
    devices.choose(device, array)  # a missing GPU is an error even if there is no noise
    with reported_to(progress), devices.working_where(array):
        denoised = denoise_whole(request, Pixels.of(request.layout, array, mask))
        result = request.layout.to_outer(denoised.values)
    if is_from("numpy.ma", "MaskedArray", image):
        fill_value = image.fill_value if result.dtype == image.dtype else None
        return np.ma.MaskedArray(result, image.mask.copy(), fill_value=fill_value)
    return as_kind_of(image, result)


def estimate_noise(
    image: UserArray, noise: str = "auto", *, channel_axis: ChannelAxis = "auto", mask: UserArray = None
) -> NoiseEstimate:
    """Estimate one image's noise: its level at each brightness, and how it is correlated.

    Parameters
    ----------
    image : array
        A signal, an image or a volume.
    noise : {"auto", "gaussian", "poisson", "speckle", "impulse", "rician"}
        The kind of noise, if you know it.
    channel_axis : int, None or "auto"
        "auto" takes a last axis of length 4 or less as channels, if there are three axes or more.
    mask : boolean array, optional
        True where a pixel is valid.

    Returns
    -------
    NoiseEstimate
        Pass it to `denoise` as `noise` to treat a whole series alike. It can be pickled, or
        saved with its `to_json`.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> scene = np.linspace(20, 400, 256) * np.ones((256, 1))
    >>> estimate = gd.estimate_noise(gd.noise.poisson(scene, gain=2.0, seed=0))
    >>> estimate.kind, round(estimate.gain, 1)
    ('poisson', 2.0)
    >>> next_frame = gd.denoise(gd.noise.poisson(scene, gain=2.0, seed=1), noise=estimate)
    """
    image = _plain(image)
    request = _request(image, channel_axis=channel_axis, noise=noise, strength=0)
    [plan] = _plans(request, image, mask)
    return estimate_of(plan.noise)


def estimate_sigma(
    image: UserArray, *, channel_axis: ChannelAxis = "auto", batch_axis: BatchAxis = None, mask: UserArray = None
) -> UserArray:
    """Estimate the standard deviation of the noise, in the image's own units.

    Parameters
    ----------
    image : array
        A signal, an image, a volume, or a batch of them.
    channel_axis : int, None or "auto"
        "auto" takes a last axis of length 4 or less as channels, if there are three axes or more.
    batch_axis : int or tuple of int, optional
        Along these axes are separate images, each with its own noise level.
    mask : boolean array, optional
        True where a pixel is valid.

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
    image = _plain(image)
    request = _request(image, channel_axis=channel_axis, batch_axis=batch_axis, strength=0)
    layout = request.layout
    sigmas = np.empty((layout.images, layout.channels))
    for plan in _plans(request, image, mask):
        sigmas[plan.images] = plan.sigmas
    shape = layout.sizes(layout.batch + layout.channel)
    if not shape:
        return sigmas.item()
    return sigmas.reshape(shape)


def explain(
    image: UserArray,
    method: str = "auto",
    *,
    channel_axis: ChannelAxis = "auto",
    mask: UserArray = None,
    **arguments: Any,
) -> Explanation:
    """Say what `denoise` would find in one image and do with it, given the same arguments.

    Parameters
    ----------
    image, method, channel_axis, mask, **arguments
        The arguments of `denoise`, except for `batch_axis`. Of a series, the first frame is explained.

    Returns
    -------
    Explanation
        It prints as one line.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> print(gd.explain(gd.noise.gaussian(np.zeros((64, 64)), 12.0, seed=0), sigma=12))
    gaussian noise, sigma 12, white; learned (grey network for white noise)
    """
    if arguments.get("batch_axis") is not None:
        raise TypeError("explain takes one image, not a batch_axis; call it on an image of the batch")
    image = _plain(image)
    plans = _plans(_request(image, method, channel_axis=channel_axis, **arguments), image, mask)
    return explanation_of(next(plan for plan in plans if 0 in plan.images))


def _is_lazy(image: UserArray) -> bool:
    return is_from("dask.array", "Array", image)


def _plain(image: UserArray) -> UserArray:
    """The image as an array. A Dask array stays lazy, and a masked array keeps its mask."""
    if _is_lazy(image) or is_from("numpy.ma", "MaskedArray", image):
        return image
    return as_array(image)


def _request(
    image: UserArray,
    method: str = "auto",
    *,
    channel_axis: ChannelAxis,
    batch_axis: BatchAxis = None,
    time_axis: int | None = None,
    **arguments: Any,
) -> Request:
    """Check the arguments of `denoise` against the image's shape and dtype."""
    if _is_lazy(image) and np.isnan(image.shape).any():
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    dtype = numpy_dtype(image)
    working_dtype("image", dtype)  # a wrong dtype explains more than the wrong shape that may come with it
    return Request.checked(Layout.of(image.shape, channel_axis, batch_axis, time_axis), dtype, method, **arguments)


def _plans(request: Request, image: UserArray, mask: UserArray) -> list[Plan]:
    """Plan the images without denoising them."""
    if _is_lazy(image):
        from .scale.lazy import plan_now

        return plan_now(request, image, mask)
    with devices.working_where(image):
        return plan_images(request, InMemory(request, Pixels.of(request.layout, image, mask)))

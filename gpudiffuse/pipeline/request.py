"""The arguments of `denoise`, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from ..backend.arrays import DType, HostArray
from ..backend.engine import ENGINES
from ..backend.layout import Layout
from ..backend.namespace import as_array, to_host, working_dtype
from ..denoisers import registry
from ..denoisers.base import Method, Settings
from ..noise.estimate import NoiseEstimate, model_of
from ..noise.model import KINDS, NoiseModel

_LEAST_RELATIVE_VARIANCE = 1e-12  # stands for none in a map, and can be divided by


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    layout: Layout
    method: Method
    settings: Settings  # the part that the method is told
    sigma: HostArray | None  # (batch, channel)
    variance_map: HostArray | None  # (batch or 1, 1, *spatial): a map's variance, relative to `sigma` squared
    noise_kind: str
    noise_model: NoiseModel | None  # if the user gave an estimate
    dtype: DType  # of the result
    precision: DType  # of the arithmetic
    sample_precision: DType  # in which the noise is measured; it holds the image's values too
    device: str | None

    @classmethod
    def checked(
        cls,
        layout: Layout,
        image_dtype: DType,
        method: str = "auto",
        *,
        sigma: Any = None,
        strength: float = 1.0,
        noise: Any = "auto",
        spacing: Any = None,
        dtype: Any = None,
        device: str | None = None,
        engine: str = "auto",
        **options: Any,
    ) -> "Request":
        """Check the arguments of `denoise` for an image of this layout and dtype."""
        layout = layout.without_flat_axes()
        image_precision = working_dtype("image", image_dtype)
        result_dtype = _result_dtype(dtype, image_dtype)
        precision = working_dtype("dtype", result_dtype) if result_dtype.kind == "f" else image_precision

        found = registry.find(method)
        space = layout.space(spacing)
        finest = min(space.spacing)
        settings = Settings(
            space=replace(space, spacing=tuple(distance / finest for distance in space.spacing)),
            spacing_is_stated=spacing is not None,
            sigma_is_stated=sigma is not None,
            channels=layout.channels,
            strength=_checks.number("strength", strength, at_least=0),
            engine=_checks.choice("engine", engine, ENGINES),
            noise_is_plain=(sigma is not None and noise == "auto") or noise in ("gaussian", "rician"),
            given=_checked_options(found, options, layout),
            defaults=found.defaults,
        )
        if options and found.check:
            found.check(settings)

        noise_model = None
        if isinstance(noise, NoiseEstimate):
            noise_model = _checked_model(noise, sigma, layout)
            noise_kind = noise_model.kind
        else:
            noise_kind = _checks.choice("noise", noise, KINDS)
        sigmas, variance_map = _checked_sigma(sigma, layout)
        if variance_map is not None:
            _check_map_is_usable(found, noise_kind)
        return cls(
            layout=layout,
            method=found,
            settings=settings,
            sigma=sigmas,
            variance_map=variance_map,
            noise_kind=noise_kind,
            noise_model=noise_model,
            dtype=result_dtype,
            precision=precision,
            sample_precision=np.promote_types(precision, image_precision),
            device=device,
        )

    @property
    def time_axis(self) -> int | None:
        """The axis along which frames help each other; None if there is none, or nothing is to be done."""
        return self.layout.time if self.settings.strength else None

    @property
    def removes_impulses(self) -> bool:
        return self.noise_kind == "impulse"

    @property
    def may_restore_light(self) -> bool:
        """Whether a dim image gets its light back. The papers' methods keep their results if told sigma."""
        return self.sigma is None and not self.settings.noise_is_plain

    def for_images(self, window: Sequence[slice]) -> "Request":
        """The request for the whole images that a window on the user's array touches."""
        shape = list(self.layout.shape)
        for axis in self.layout.batch:
            shape[axis] = window[axis].stop - window[axis].start
        layout = self.layout.with_shape(shape)

        def of_images(values: HostArray | None) -> HostArray | None:
            if values is None or len(values) == 1:
                return values
            by_batch_axis = values.reshape(*self.layout.sizes(layout.batch), *values.shape[1:])
            return by_batch_axis[tuple(window[axis] for axis in layout.batch)].reshape(-1, *values.shape[1:])

        return replace(self, layout=layout, sigma=of_images(self.sigma), variance_map=of_images(self.variance_map))


def _result_dtype(dtype: Any, image_dtype: DType) -> DType:
    if dtype is None:
        return image_dtype
    name = dtype
    if type(dtype).__module__.startswith(("torch", "array_api")):  # these print as library.name
        name = str(dtype).rpartition(".")[2]
    try:
        result = np.dtype(name)
    except TypeError:
        raise TypeError(f"dtype must be a NumPy dtype such as 'float32', got {dtype!r}") from None
    working_dtype("dtype", result)
    return result


def _checked_model(estimate: NoiseEstimate, sigma: Any, layout: Layout) -> NoiseModel:
    if sigma is not None:
        raise ValueError("give sigma or a NoiseEstimate as noise, not both; strength scales an estimate")
    model = model_of(estimate)
    if len(model.sigmas) != layout.channels:
        raise ValueError(f"noise was estimated on {len(model.sigmas)} channels, but image has {layout.channels}")
    return model


def _checked_sigma(sigma: Any, layout: Layout) -> tuple[HostArray | None, HostArray | None]:
    """`Request.sigma` and `Request.variance_map`.

    The argument is one number, one per channel, what `estimate_sigma` returns for a batch, or a map.
    """
    if sigma is None:
        return None, None
    values = to_host(as_array(sigma))
    if values.dtype.kind not in "fiu":
        raise TypeError(f"sigma must be a number, or one for each channel, got {sigma!r}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"sigma must be finite and at least 0, got {sigma!r}")
    channels = layout.channels
    per_image = layout.sizes(layout.batch)
    if values.size == 1 or values.shape == (channels,):
        values = values.reshape(1, -1)
    elif values.shape in (per_image, (*per_image, channels)):
        values = values.reshape(layout.images, -1)
    elif values.shape == layout.spatial_shape:
        return _split_map(values.reshape(1, 1, *layout.inner_shape[2:]), layout)
    elif values.shape == layout.shape:
        return _split_map(to_host(layout.to_inner(values)), layout)
    else:
        raise ValueError(
            f"sigma must be a number, or one for each of {channels} channels, or a map of shape "
            f"{layout.spatial_shape}, got shape {values.shape}"
        )
    return np.broadcast_to(values.astype(np.float64), (layout.images, channels)), None


def _split_map(sigmas: HostArray, layout: Layout) -> tuple[HostArray, HostArray]:
    """Each channel's mean level, and one plane of variance relative to it, which the channels share."""
    levels = sigmas.mean(axis=tuple(range(2, sigmas.ndim)), keepdims=True, dtype=np.float64)
    relative = np.divide(sigmas, levels, out=np.ones(sigmas.shape, np.float32), where=levels > 0)
    variance = np.square(relative, out=relative).mean(axis=1, keepdims=True).clip(min=_LEAST_RELATIVE_VARIANCE)
    return np.broadcast_to(levels.reshape(levels.shape[:2]), (layout.images, layout.channels)), variance


def _check_map_is_usable(method: Method, noise_kind: str) -> None:
    if not method.is_steered:
        raise ValueError(f"method {method.name!r} takes one sigma for each channel; a map needs method='auto'")
    if noise_kind not in ("auto", "gaussian", "impulse"):
        raise ValueError(f"a map for sigma already says how the noise varies; leave out noise={noise_kind!r}")


def _checked_options(method: Method, given: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    if not given:
        return {}
    known = method.options_with(given)
    checked = {}
    for name, value in given.items():
        if name not in known:
            advice = f"its options are {', '.join(known)}" if known else "name another method, such as 'end-ccad'"
            raise TypeError(f"method {method.name!r} has no option {name!r}; {advice}")
        if known[name].per_pixel and _checks.is_array(value):
            checked[name] = _checked_plane(name, value, layout)
        else:
            checked[name] = known[name].checked(value)
    return checked


def _checked_plane(name: str, value: Any, layout: Layout) -> HostArray:
    """An option given per pixel gets the internal spatial shape, so that tiles can be cut from it."""
    plane = to_host(as_array(value))
    spatial = layout.spatial_shape
    if plane.shape != spatial:
        raise ValueError(f"{name} must be a number or have the image's spatial shape {spatial}, got {plane.shape}")
    return plane.reshape(layout.inner_shape[2:]).astype(np.float64)

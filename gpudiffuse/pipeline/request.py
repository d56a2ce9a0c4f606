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


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    layout: Layout
    method: Method
    settings: Settings  # the part that the method is told
    sigma: HostArray | None  # (batch, channel)
    noise_kind: str
    noise_model: NoiseModel | None  # if the user gave an estimate
    dtype: DType  # of the result
    precision: DType  # of the arithmetic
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
        precision = working_dtype("image", image_dtype)
        result_dtype = _result_dtype(dtype, image_dtype)
        if result_dtype.kind == "f":
            precision = np.promote_types(precision, working_dtype("dtype", result_dtype))

        found = registry.find(method)
        space = layout.space(spacing)
        finest = min(space.spacing)
        settings = Settings(
            space=replace(space, spacing=tuple(distance / finest for distance in space.spacing)),
            channels=layout.channels,
            strength=_checks.number("strength", strength, at_least=0),
            engine=_checks.choice("engine", engine, ENGINES),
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
        return cls(
            layout=layout,
            method=found,
            settings=settings,
            sigma=_checked_sigmas(sigma, layout),
            noise_kind=noise_kind,
            noise_model=noise_model,
            dtype=result_dtype,
            precision=precision,
            device=device,
        )

    @property
    def removes_impulses(self) -> bool:
        return self.noise_kind == "impulse"

    def for_images(self, window: Sequence[slice]) -> "Request":
        """The request for the whole images that a window on the user's array touches."""
        shape = list(self.layout.shape)
        for axis in self.layout.batch:
            shape[axis] = window[axis].stop - window[axis].start
        layout = self.layout.with_shape(shape)
        if self.sigma is None:
            return replace(self, layout=layout)
        by_batch_axis = self.sigma.reshape(*self.layout.sizes(layout.batch), -1)
        sigma = by_batch_axis[tuple(window[axis] for axis in layout.batch)]
        return replace(self, layout=layout, sigma=sigma.reshape(layout.images, layout.channels))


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


def _checked_sigmas(sigma: Any, layout: Layout) -> HostArray | None:
    """(batch, channel), from one number, one per channel, or what `estimate_sigma` returns for a batch."""
    if sigma is None:
        return None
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
    else:
        raise ValueError(f"sigma must be a number, or one for each of {channels} channels, got shape {values.shape}")
    return np.broadcast_to(values.astype(np.float64), (layout.images, channels))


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

"""The arguments of `denoise`, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from ..backend.engine import ENGINES
from ..backend.layout import Layout
from ..backend.namespace import Array, as_array, to_host, working_dtype
from ..noise.estimate import KINDS, NoiseEstimate
from ..recipes import defaults
from ..recipes.catalogue import methods


@dataclass(frozen=True)
class Request:
    layout: Layout
    method: str
    sigma: Array  # broadcasts to (batch, channel), or None
    strength: float
    noise: str | NoiseEstimate
    spacing: tuple[float, ...]  # the finest is 1
    dtype: np.dtype[Any]  # of the result
    precision: np.dtype[Any]  # of the arithmetic
    device: str | None
    engine: str
    options: dict[str, Any]
    automatic: bool  # whether the method was left to us

    @classmethod
    def checked(
        cls,
        layout: Layout,
        image_dtype: np.dtype[Any],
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
        precision, result = working_dtype("image", image_dtype), _result_dtype(dtype, image_dtype)
        if result.kind == "f":
            precision = np.promote_types(precision, working_dtype("dtype", result))
        automatic = _checks.choice("method", method, ("auto", *methods())) == "auto"
        method = "learned" if automatic else method
        defaults.check_options(method, options)
        options = {name: _plane_option(layout, name, value) for name, value in options.items()}
        if not isinstance(noise, NoiseEstimate):
            _checks.choice("noise", noise, KINDS)
        elif sigma is not None:
            raise ValueError("give sigma or a NoiseEstimate as noise, not both; strength scales an estimate")
        elif len(noise._sigmas) != layout.inner_shape[1]:
            raise ValueError(
                f"noise was estimated on {len(noise._sigmas)} channels, but image has {layout.inner_shape[1]}"
            )
        distances = layout.spacing(spacing)
        spacing = tuple(h / min(distances) for h in distances)
        if options:  # a wrong one is an error even if this image turns out to need no work
            values = defaults.resolve(method, options, defaults.Detail())
            defaults.problem(method, values, options.keys(), 1.0, spacing)
        return cls(
            layout,
            method,
            None if sigma is None else _sigmas(sigma, layout),
            _checks.number("strength", strength, at_least=0),
            noise,
            spacing,
            result,
            precision,
            device,
            _checks.choice("engine", engine, ENGINES),
            options,
            automatic,
        )


def _result_dtype(dtype: Any, image_dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype is None:
        return image_dtype
    try:
        foreign = type(dtype).__module__.startswith(("torch", "array_api"))
        result = np.dtype(str(dtype).rpartition(".")[2] if foreign else dtype)
    except TypeError:
        raise TypeError(f"dtype must be a NumPy dtype such as 'float32', got {dtype!r}") from None
    working_dtype("dtype", result)
    return result


def _sigmas(sigma: Any, layout: Layout) -> Array:
    """One number, one per channel, or what `estimate_sigma` returns for a batch."""
    batch, channels = layout.inner_shape[:2]
    values = to_host(as_array(sigma))
    if values.dtype.kind not in "fiu":
        raise TypeError(f"sigma must be a number, or one for each channel, got {sigma!r}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"sigma must be finite and at least 0, got {sigma!r}")
    per_image = layout.sizes(layout.batch)
    if values.size == 1 or values.shape == (channels,):
        values = values.reshape(1, -1)
    elif values.shape in (per_image, (*per_image, channels)):
        values = values.reshape(batch, -1)
    else:
        raise ValueError(f"sigma must be a number, or one for each of {channels} channels, got shape {values.shape}")
    return np.broadcast_to(values.astype(np.float64), (batch, channels))


def _plane_option(layout: Layout, name: str, value: Any) -> Any:
    """An option given per pixel gets the internal spatial shape, so that tiles can be cut from it."""
    if not getattr(value, "ndim", 0):
        return value
    value, spatial = to_host(as_array(value)), layout.sizes(layout.spatial)
    if value.shape != spatial:
        raise ValueError(f"{name} must be a number or have the image's spatial shape {spatial}, got {value.shape}")
    return value.reshape(layout.inner_shape[2:]).astype(np.float64)

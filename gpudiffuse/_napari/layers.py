"""Reads where a napari layer is in view, and makes layers that lie exactly on it."""

from typing import Any

import numpy as np

from ..backend.arrays import Window

MOST_PREVIEW_SIDE = 1024  # pixels; a wider view is previewed in its middle, as coarser levels have other noise
_MOST_PREVIEW_SIDE_IN_3D = 128
_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
_LOOK = ("contrast_limits", "gamma", "colormap", "blending")


def finest(layer: Any) -> Any:
    """The layer's array, at full resolution."""
    return layer.data[0] if layer.multiscale else layer.data


def in_view(viewer: Any, layer: Any) -> Window:
    """The part of the finest level that is on the screen, cut to the size of a preview."""
    shape = finest(layer).shape
    missing = viewer.dims.ndim - layer.ndim
    displayed = [axis - missing for axis in viewer.dims.displayed if axis >= missing]
    point = np.round(layer.world_to_data(viewer.dims.point)).astype(int)
    corners = layer.corner_pixels * layer.downsample_factors[layer.data_level]
    most = MOST_PREVIEW_SIDE if len(displayed) <= 2 else _MOST_PREVIEW_SIDE_IN_3D
    window = []
    for axis, length in enumerate(shape[: layer.ndim]):
        first = last = int(np.clip(point[axis], 0, length - 1))
        if axis in displayed:
            first, last = np.clip(np.round(corners[:, axis]), 0, length - 1).astype(int).tolist()
            if len(displayed) > 2 or first == last:  # napari knows no corners there, or has not drawn yet
                first, last = 0, length - 1
            first = max(first, (first + last + 1 - most) // 2)
            last = min(last, first + most - 1)
        window.append(slice(first, last + 1))
    return (*window, *(slice(0, length) for length in shape[layer.ndim :]))


def placed_like(layer: Any, window: Window | None = None) -> dict[str, Any]:
    """The keywords of `add_image` that put an array, or one window of it, where the layer is."""
    keywords = {name: getattr(layer, name) for name in _PLACEMENT}
    keywords["affine"] = layer.affine.affine_matrix
    if window is not None:
        origin = layer.data_to_world([part.start for part in window[: layer.ndim]])
        keywords["translate"] = layer.affine.inverse(origin)
    return keywords


def looking_like(layer: Any) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in _LOOK} | {"rgb": layer.rgb}


def looking_like_a_residual(sigma: float) -> dict[str, Any]:
    """Grey from -3 to 3 sigma, on which noise looks even and anything else stands out."""
    limit = 3 * sigma or 1.0
    return {"contrast_limits": (-limit, limit), "colormap": "gray", "rgb": False}

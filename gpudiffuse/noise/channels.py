"""Bases in which the channels of an image are decorrelated, and changing to one."""

import math

import numpy as np

from ..backend import cpu
from ..backend.arrays import Array, HostArray, numpy_dtype
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import add_up, asarray_like, cast, contiguous, namespace, to_host
from ..backend.statistics import weighted_mean
from .survey import Survey

# Brightness, then two colour differences. It is also the DCT of three slices of a volume.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_FIXED_BASES = {1: np.eye(1), 3: OPPONENT}


def decorrelating_basis(survey: Survey, sigmas: HostArray) -> HostArray:
    """An orthonormal basis, (..., component, channel), for the channels in units of their noise.

    Three channels are taken as RGB. Any other number get their principal components.
    """
    channels = survey.shape[-1]
    if channels in _FIXED_BASES:
        return np.broadcast_to(_FIXED_BASES[channels], (*survey.shape, channels))
    xp = namespace(survey.values)
    values = cast(xp.reshape(survey.values, (*survey.shape, survey.block_count, -1)), np.float64)
    values = values / asarray_like(values, sigmas[..., None, None])
    counted = xp.ones_like(values[..., :1, :, :])
    if survey.known is not None:
        counted = cast(xp.all(xp.reshape(survey.known, values.shape), axis=-3, keepdims=True), np.float64)
    detail = xp.reshape((values - weighted_mean(values, counted)[..., None]) * counted, (*survey.shape, -1))
    weakest_first = np.linalg.eigh(to_host(detail @ detail.mT)).eigenvectors.mT
    return weakest_first[..., ::-1, :]


def component_of(survey_values: Array, weights: HostArray) -> Array:
    """A weighted sum over the channels of (..., channel, block, row, column). A product would start BLAS's threads."""
    on_device = asarray_like(survey_values, weights[..., None, None, None])
    channels = range(weights.shape[-1])
    return add_up(on_device[..., c, :, :, :] * survey_values[..., c, :, :, :] for c in channels)


def components_of(blocks: Array, basis: HostArray) -> Array:
    """All components of one image's (channel, block, row, column)."""
    if not (isinstance(blocks, np.ndarray) and cpu.extension()):
        return component_of(blocks, basis)
    as_rows = blocks.reshape(1, len(blocks), -1, math.prod(blocks.shape[2:]))
    return np.asarray(mix(as_rows, basis[None], cpu.CpuLauncher())).reshape(blocks.shape)


def mix(image: Array, matrices: HostArray, launcher: Launcher | None) -> Array:
    """Multiply each pixel's channels by its image's matrix; `matrices` is (batch, channel, channel)."""
    on_device = contiguous(asarray_like(image, matrices))
    if launcher:
        grid = Grid(image.shape, numpy_dtype(image))
        out = launcher.empty(grid.shape, grid.dtype)
        launcher.launch("Mix", grid, source=contiguous(image), out=out, matrices=on_device)
        return out
    xp = namespace(image)
    return xp.reshape(on_device @ xp.reshape(image, (*image.shape[:2], -1)), image.shape)

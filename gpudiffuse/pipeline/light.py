"""Gives back the light that denoising takes from a dim image.

Smoothing the square roots of counts, or the logarithms of speckle, lowers the mean wherever it blurs an
edge. With far less than a photon a pixel, even the flux through the image's border counts.
"""

from dataclasses import replace

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.launcher import Launcher
from ..backend.namespace import namespace, section
from ..backend.pyramid import enlarge, halve
from ..denoisers.base import Needs
from ..noise.stabiliser import Stabiliser
from ..noise.survey import Survey, mean_value
from .pixels import per_channel

# The light is compared over squares of 32 pixels, whose own noise is far below what a denoiser leaves.
_LEVELS = 5
_HALO = 64
_IMAGES_HELD = 3
# An image is dim below this signal-to-noise ratio: 30 photons with a curve, and a quarter of one without.
_DIM_IF_CURVED = 5.5
_DIM_IF_LINEAR = 0.5
_LEAST_WEIGHT = 1e-3  # in sigma, so that light can return to a region that came out black


def is_dim(survey: Survey, sigmas: HostArray, stabiliser: Stabiliser) -> bool:
    """Whether one image is so dim that it may lose a percent of its light."""
    limit = _DIM_IF_CURVED if stabiliser.is_curved else _DIM_IF_LINEAR
    return bool((mean_value(survey) - survey.low < limit * sigmas).any())


def with_needs_of_restoring(needs: Needs, channels: int) -> Needs:
    """Add what `restored` needs. It works within slices, on the last two axes."""
    *across_slices, down, along = needs.halo
    return replace(
        needs,
        halo=(*across_slices, max(down, _HALO), max(along, _HALO)),
        alignment=int(np.lcm(needs.alignment, 2**_LEVELS)),
        floats_per_pixel=needs.floats_per_pixel + _IMAGES_HELD * channels,
    )


def restored(
    result: Array,
    image: Array,
    valid: Array | None,
    bounds: tuple[HostArray, HostArray],
    sigmas: HostArray,
    launcher: Launcher | None,
) -> Array:
    """Share out what each neighbourhood has lost among its pixels, in proportion to their brightness.

    This is one Richardson-Lucy step, which keeps the sum of the image because it blurs the ratio again.
    """
    xp = namespace(result)
    lost = image - result
    if valid is not None:
        lost = xp.where(valid, lost, xp.zeros_like(lost))
    weight = result - per_channel(result, bounds[0] - _LEAST_WEIGHT * sigmas)
    ratio = _spread(lost, launcher, empty_outside=True)
    ratio /= _spread(weight, launcher, empty_outside=True)
    weight *= _spread(ratio, launcher, empty_outside=False)
    low, high = (per_channel(result, bound) for bound in bounds)
    return xp.minimum(xp.maximum(result + weight, low), high)


def _spread(image: Array, launcher: Launcher | None, *, empty_outside: bool) -> Array:
    """A wide blur of each slice. Unless it is `empty_outside`, an odd last row or column counts twice."""
    xp = namespace(image)
    planes = xp.reshape(image, (-1, 1, *image.shape[-2:]))
    shapes = []
    for _ in range(_LEVELS):
        shapes.append(planes.shape[-2:])
        for axis in (-2, -1):
            if empty_outside and planes.shape[axis] % 2 and planes.shape[axis] > 1:
                planes = xp.concat([planes, xp.zeros_like(section(planes, axis, 0, 1))], axis=axis)
        planes = halve(planes, launcher)
    for height, width in reversed(shapes):
        planes = enlarge(planes, height, width, launcher)
    return xp.reshape(planes, image.shape)

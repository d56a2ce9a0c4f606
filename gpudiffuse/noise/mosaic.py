"""Measures the noise of a colour mosaic in the patterns that its four colours are least likely to form.

Each colour has only every other pixel, so its fine detail is aliased and looks like noise. The four
colours share that detail, and they do not share their noise.
"""

from dataclasses import replace

import numpy as np

from ..backend.arrays import HostArray
from .model import NoiseModel
from .profile import Profile
from .survey import BLOCK, Survey

_COLOURS = 4
_SIDE = BLOCK // 2  # of one colour's part of a block
_FEWEST_BLOCKS = 256  # each half must give a covariance of 64 values
_WEAK_PATTERNS = 12
_FAIRLY_WEAK_PATTERNS = 36
_QUIET_SHARE = 0.3  # of the bright blocks
_MOST_SURE_EXCESS = 1.15
_REWEIGHTINGS = 5
_MOST_LEAK = 0.5  # of the strong patterns' detail into the weak ones; more cannot be told from noise
_CONSTANT_RANGE = 1.3  # a variance that rises by a smaller factor counts as constant


def mosaic_model(patches: Survey) -> NoiseModel | None:
    """The shot and read noise of one mosaic, from patches at even places; None if too few blocks vary."""
    blocks = _blocks_by_colour(patches)
    if len(blocks) < _FEWEST_BLOCKS:
        return None
    means = blocks.mean(axis=2)
    detail = blocks - means[..., None]
    # A colour's detail grows with its sensitivity, so this makes the four alike.
    sizes = np.sqrt(np.median((detail**2).mean(axis=2), axis=0))
    detail = (detail / sizes[:, None]).reshape(len(blocks), -1)

    brightness = np.empty(len(blocks))
    energies = np.empty((len(blocks), detail.shape[1] - _COLOURS))  # in units of a pixel's variance
    # Patterns would fit the noise of the blocks that they were found in, so each half is measured by the other's.
    for half, other in [(slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))]:
        patterns = _patterns(detail[other])
        weights = (patterns[:, :_WEAK_PATTERNS] ** 2).mean(axis=1).reshape(_COLOURS, -1).sum(axis=1) / sizes**2
        brightness[half] = means[half] @ weights / weights.sum()
        energies[half] = (detail[half] @ patterns) ** 2 / weights.sum()
    weak = energies[:, :_WEAK_PATTERNS].mean(axis=1)
    profile = _fitted_line(brightness, weak, strong=energies[:, _WEAK_PATTERNS:].mean(axis=1))

    # Noise is as strong in the next patterns as in the weakest. Where they rise, even those hold detail.
    rises = energies[:, _WEAK_PATTERNS:_FAIRLY_WEAK_PATTERNS].mean(axis=1) / weak
    excess = max(float(np.quantile(rises[brightness >= np.median(brightness)], _QUIET_SHARE)), 1)
    profile = replace(profile, variances=np.maximum(profile.variances / excess**2, profile.variances[0] / excess))
    sigmas = np.sqrt([profile.variance(means).mean()])
    return NoiseModel(sigmas, (profile,), profile.kind, unsure=excess > _MOST_SURE_EXCESS)


def _blocks_by_colour(patches: Survey) -> HostArray:
    """(block, colour, pixel), for the whole blocks in which every colour varies."""

    def split(values: HostArray) -> HostArray:
        count, height, width = values.shape
        parts = values.reshape(count, height // BLOCK, _SIDE, 2, width // BLOCK, _SIDE, 2)
        return parts.transpose(0, 1, 4, 3, 6, 2, 5).reshape(-1, _COLOURS, _SIDE**2)

    values, valid = patches[0].on_host()
    blocks = split(values).astype(float)
    if valid is not None:
        blocks = blocks[split(valid).all(axis=(1, 2))]
    return blocks[np.ptp(blocks, axis=2).all(axis=1)]


def _patterns(detail: HostArray) -> HostArray:
    """The blocks' principal components as columns, weakest first. Each block counts alike."""
    unit = detail / np.linalg.norm(detail, axis=1, keepdims=True)
    return np.linalg.eigh(unit.T @ unit).eigenvectors[:, _COLOURS:]  # the colours' means were taken out


def _fitted_line(brightness: HostArray, weak: HostArray, strong: HostArray) -> Profile:
    """Fit weak = noise + leak * (strong - noise) over the blocks, where the noise is a line in brightness."""
    ends = np.quantile(brightness, [0.01, 0.99])
    place = ((brightness - ends[0]) / (np.ptp(ends) or 1)).clip(0, None)
    design = np.column_stack([1 - place, place, strong])
    fitted = strong
    for _ in range(_REWEIGHTINGS):
        # An energy's error is in proportion to itself, and busy blocks say the least of the noise.
        weights = 1 / np.sqrt(fitted * np.maximum(fitted, strong))
        weighted = design * weights[:, None]
        leak = np.linalg.lstsq(weighted, weak * weights)[0][2].clip(0, _MOST_LEAK)
        at_ends = np.linalg.lstsq(weighted[:, :2], (weak - leak * strong) * weights)[0]
        at_ends = np.maximum.accumulate(at_ends.clip(min=np.quantile(weak, 0.01) / 4))
        fitted = design @ [*at_ends, leak]
    variances = at_ends / (1 - leak)
    if variances[1] < _CONSTANT_RANGE * variances[0] or ends[0] == ends[1]:
        return Profile.constant(np.sqrt(np.interp(np.median(brightness), ends, variances)))
    return Profile(ends, variances, power=1)

"""Finds an image's noise with the sensor, and holds that against what the blocks' formulas found.

The formulas are the more exact where their kind of noise is there. The sensor is the more seldom wrong.
"""

import math
from dataclasses import replace

import numpy as np

from ..backend.arrays import HostArray
from ..backend.launcher import Launcher
from ..backend.namespace import to_host
from .blind import is_surely_white
from .channels import OPPONENT
from .facts import has_unrelated_channels
from .model import NoiseModel
from .profile import Profile
from .repair import fill
from .sensor.reading import Reading
from .sensor.summary import PATCH, summarise
from .spectra import Spectra
from .survey import BLOCK, Lattice, Survey

_MOST_PATCHES = 144
# An image of interleaved images needs patches that are wide enough to give one of each.
_WIDE_PATCH = 6 * PATCH
_LONGEST_TAKEN_WHOLE = 3 * _WIDE_PATCH
_MOST_WIDE_AREA = _LONGEST_TAKEN_WHOLE**2
_GRID = 2 * BLOCK  # patches start on it, as the cells of the image and the blocks of a JPEG do
_FILL_PASSES = 4

# The two agree if their levels are within these factors of each other.
_MOST_BELOW = 1.25
_MOST_ABOVE = 1.18
_MOST_ABOVE_IN_A_VOLUME = 2.0  # there the sensor cannot steer, so it only prevents a gross error
# Noise below this share of a typical block's spread is none. It takes the second share to overrule
# formulas that found no noise at all.
_LEAST_NOISE = 0.025
_LEAST_OVERLOOKED_NOISE = 0.15
# Once the formulas have found plain noise at the sensor's level, it takes these log odds to overrule them.
_LEAST_WHITENESS = -1.5
# Noise is uneven if this share of the patches has that much more of it. A patch measures it within 9%.
_MOST_LOUDER_SHARE = 0.03
_LOUDER_VARIANCE = 1.6
_STRONG_EDGES = 4  # a patch's spread, in sigma
_MOST_WHITE_TILT = 1.25
_MOST_TIED_SHARE = 0.2  # of neighbouring pixels; white noise of 1.4 steps gives as many
_MOST_DOUBT = 0.38  # in the log of the variance, so a fifth of sigma
_LEAST_CORRELATION = 0.15
_CONSTANT_RANGE = 1.5  # a variance that changes by a smaller factor over the image counts as constant
_LEAST_SHARE = 0.02  # of the blocks, for a bin of brightness to count in that


def patch_lattice(box: HostArray) -> Lattice:
    """Where the sensor samples an image. Its box must be at least one patch wide."""
    return _on_grid(Lattice.spread(box, (PATCH, PATCH), _MOST_PATCHES), box)


def slice_lattice(box: HostArray, thick_axis: int) -> Lattice | None:
    """Where the sensor samples the slices of a volume; None if they are narrower than a patch."""
    patch = [1 if axis == thick_axis else PATCH for axis in range(len(box))]
    if (np.ptp(box, axis=1) < patch).any():
        return None
    return Lattice.spread(box, patch, _MOST_PATCHES)


def is_structure(model: NoiseModel, patches: Survey, launcher: Launcher | None) -> bool:
    """Whether most of what the formulas took for correlated noise is not, as in a foam with faint noise."""
    channels = np.flatnonzero(model.sigmas)
    readings = _readings(patches[channels], launcher)
    return readings is not None and _typical_ratio(model, readings, channels) > _MOST_ABOVE_IN_A_VOLUME


def wide_lattice(box: HostArray) -> Lattice:
    """Where an image of interleaved images is sampled."""
    down, across = (
        length if length <= _LONGEST_TAKEN_WHOLE else _WIDE_PATCH for length in np.ptp(box, axis=1).tolist()
    )
    return _on_grid(Lattice.spread(box, (down, across), _MOST_WIDE_AREA // (down * across)), box)


def _on_grid(lattice: Lattice, box: HostArray) -> Lattice:
    firsts = box[:, 0]
    starts = (first + (each - first) // _GRID * _GRID for each, first in zip(lattice.starts, firsts, strict=True))
    return Lattice(tuple(starts), lattice.patch)


def with_sensor(
    model: NoiseModel, spectra: Spectra | None, patches: Survey, launcher: Launcher | None, *, is_named: bool
) -> NoiseModel:
    """Improve the model that the formulas gave for one image. `is_named` if the user said what kind it is."""
    # Under a pattern there are no quiet blocks to sense. But compression, too, makes 2 x 2 cells look flat.
    if model.under_pattern and np.mean(np.diff(patches.blocks) == 0) < _MOST_TIED_SHARE:
        return model
    found_noise = bool(model.sigmas.any())
    channels = np.flatnonzero(model.sigmas if found_noise else patches.high > patches.low)
    readings = _readings(patches[channels], launcher) if len(channels) else None
    if readings is None:
        return model
    sigmas = np.concatenate([reading.sigmas for reading in readings])
    units = np.concatenate([reading.summary.units for reading in readings])
    least = _LEAST_NOISE if found_noise else _LEAST_OVERLOOKED_NOISE
    is_proven = _is_white_between_strong_edges(model, spectra, patches)
    if (sigmas < least * units).all() and not is_named and not is_proven:
        return NoiseModel.white(np.zeros_like(model.sigmas))

    agrees = 1 / _MOST_BELOW < _typical_ratio(model, readings, channels) < _MOST_ABOVE
    is_plain = model.kind == "gaussian" and not model.correlation
    looks_white = all(reading.whiteness > _least_whiteness(model, spectra, patches) for reading in readings)
    stays_plain = (agrees and is_plain and looks_white) or (is_proven and not agrees)
    if stays_plain and not _is_uneven(patches[channels], model.sigmas[channels]):
        return model
    if not (agrees or (is_named and found_noise)):
        model = _model_from(readings, channels, len(model.sigmas))
    summaries = tuple(reading.summary for reading in readings)
    return replace(model, summaries=summaries, unsure=max(each.doubt for each in readings) > _MOST_DOUBT)


def _least_whiteness(model: NoiseModel, spectra: Spectra | None, patches: Survey) -> float:
    """The sensor's odds scatter more on fewer patches, so there it must be surer to overrule a flat spectrum."""
    if not is_surely_white(model, spectra):
        return _LEAST_WHITENESS
    count = min(patches.blocks.shape[1], _MOST_PATCHES)
    return _LEAST_WHITENESS * math.sqrt(_MOST_PATCHES / count)


def _is_white_between_strong_edges(model: NoiseModel, spectra: Spectra | None, patches: Survey) -> bool:
    """Whether the quiet blocks are white in every band, and far quieter than a typical patch.

    Such edges can hide the noise from the sensor. Fine print is white too, but as loud as its patches.
    """
    if model.clipped or not is_surely_white(model, spectra, first_band=0):
        return False
    values = patches.blocks
    if patches.valid is not None:
        values = values[:, patches.valid.all(axis=(0, 2, 3))]
    spreads = (values[..., ::4, ::4] / model.sigmas[:, None, None, None]).std(axis=(2, 3))
    return bool(np.count_nonzero(spreads > _STRONG_EDGES) > spreads.size / 2)


def _columns(readings: list[Reading]) -> list[tuple[Reading, int]]:
    """For each channel, its reading and its place in that."""
    return [(reading, column) for reading in readings for column in range(len(reading.sigmas))]


def _typical_ratio(model: NoiseModel, readings: list[Reading], channels: HostArray) -> float:
    """The formulas' sigma over the sensor's. It is a median over brightness, as a rare one may be all edges."""
    logs = []
    for channel, (reading, column) in zip(channels, _columns(readings), strict=True):
        ratios = model.profiles[channel].variance(reading.intensities[:, column]) / reading.variances[:, column]
        median = np.quantile(ratios, 0.5, weights=reading.summary.shares, method="inverted_cdf")
        logs.append(math.log(max(median, 1e-60)) / 2)
    return math.exp(np.mean(logs))


def _is_uneven(patches: Survey, sigmas: HostArray) -> bool:
    """Whether a part of the image has white noise well above these levels."""
    values = patches.blocks
    if patches.valid is not None:
        values = values[:, patches.valid.all(axis=(0, 2, 3))]
    values = (values - values[..., :1, :1]) / sigmas[:, None, None, None].astype(values.dtype)
    # White noise has its own variance in both, and detail has far more in the first.
    steps = (np.diff(values) ** 2).mean(axis=(0, 2, 3)) / 2
    finest = (np.diff(np.diff(values, 2, axis=2), 2) ** 2).mean(axis=(0, 2, 3)) / 36
    is_louder = (finest > _LOUDER_VARIANCE) & (steps < _MOST_WHITE_TILT * finest)
    return bool(is_louder.sum() > max(_MOST_LOUDER_SHARE * len(is_louder), 1))


def _readings(patches: Survey, launcher: Launcher | None) -> list[Reading] | None:
    """One reading for grey or colour, or one for each channel. None if the sensor has nothing to go on."""
    values = patches.blocks.swapaxes(0, 1)
    valid = None
    if patches.valid is not None:
        known = patches.valid.swapaxes(0, 1)
        values = to_host(fill(values, known.astype(values.dtype), _FILL_PASSES, launcher))
        valid = np.asarray(known.all(axis=1))
    channels = values.shape[1]
    are_equal = all(np.array_equal(values[:, 0], values[:, channel]) for channel in range(1, channels))
    if are_equal or has_unrelated_channels(values if valid is None else values[valid.all(axis=(1, 2))]):
        groups = [values[:, channel : channel + 1] for channel in range(channels)]
    elif channels == 3:
        groups = [values]
    else:  # many bands of one scene gain more from their principal components
        return None
    summaries = [summarise(group, valid, launcher) for group in groups]
    if None in summaries:
        return None
    return [Reading.of(summary) for summary in summaries if summary]


def _model_from(readings: list[Reading], channels: HostArray, count: int) -> NoiseModel:
    """The model that the sensor alone gives, for these of `count` channels."""
    sigmas = np.zeros(count)
    sigmas[channels] = np.concatenate([reading.sigmas for reading in readings])
    profiles = list(map(Profile.constant, sigmas))
    for channel, (reading, column) in zip(channels, _columns(readings), strict=True):
        counted = reading.summary.shares > _LEAST_SHARE
        variances = reading.variances[counted, column]
        if variances.max() > _CONSTANT_RANGE * variances.min():
            profiles[channel] = Profile(reading.intensities[counted, column], variances)
    is_constant = all(profile.kind == "gaussian" for profile in profiles)
    correlation = min(float(np.mean([reading.correlation for reading in readings])), 0.99)
    model = NoiseModel(
        sigmas,
        tuple(profiles),
        kind="gaussian" if is_constant else "brightness-dependent",
        correlation=correlation if correlation > _LEAST_CORRELATION else 0.0,
    )
    if len(readings) == len(channels):
        return model
    # Three channels that share a part of their noise have more of it in brightness, and less in colour.
    shared = float(np.clip(readings[0].channel_correlation, -0.3, 0.9))
    scales = np.sqrt([1 + 2 * shared, 1 - shared, 1 - shared])
    return replace(model, channel_correlation=shared, scales=scales, basis=OPPONENT)

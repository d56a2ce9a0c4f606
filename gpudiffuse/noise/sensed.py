"""Finds an image's noise with the sensor, and holds that against what the blocks' formulas found.

The formulas are the more exact where their kind of noise is there. The sensor is the more seldom wrong.
"""

import math
from dataclasses import replace

import numpy as np

from ..backend import engine as engines
from ..backend.arrays import Array, HostArray
from ..backend.namespace import namespace
from ..backend.statistics import count
from .blind import is_surely_white
from .channels import OPPONENT
from .facts import has_equal_channels, has_unrelated_channels
from .model import NoiseModel
from .profile import Profile
from .repair import fill
from .sampled import per_image, per_plane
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
# Edges are many if this share of the patches has a spread of so many sigma. Noise alone gives 1, within 9%.
_SHARE_WITH_EDGES = 0.25
_STRONG_EDGES = 1.4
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


def is_structure(model: NoiseModel, patches: Survey, engine: str) -> bool:
    """Whether most of what the formulas took for correlated noise is not, as in a foam with faint noise."""
    channels = np.flatnonzero(model.sigmas)
    readings = _readings(patches[channels], engine)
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
    model: NoiseModel, spectra: Spectra | None, patches: Survey, engine: str, *, is_named: bool
) -> NoiseModel:
    """Improve the model that the formulas gave for one image. `is_named` if the user said what kind it is."""
    # Under a pattern there are no quiet blocks to sense. But compression, too, makes 2 x 2 cells look flat.
    if model.under_pattern and _tied_share(patches).mean() < _MOST_TIED_SHARE:
        return model
    found_noise = bool(model.sigmas.any())
    channels = np.flatnonzero(model.sigmas if found_noise else patches.high > patches.low)
    readings = _readings(patches[channels], engine) if len(channels) else None
    if readings is None:
        return model
    sigmas = np.concatenate([reading.sigmas for reading in readings])
    units = np.concatenate([reading.summary.units for reading in readings])
    least = _LEAST_NOISE if found_noise else _LEAST_OVERLOOKED_NOISE
    is_proven = _is_white_between_strong_edges(model, spectra, patches)
    if (sigmas < least * units).all() and not is_named and not is_proven:
        return NoiseModel.white(np.zeros_like(model.sigmas))

    ratio = _typical_ratio(model, readings, channels)
    if is_proven and ratio >= _MOST_ABOVE:  # uneven noise would only raise the sensor's level
        return model
    agrees = 1 / _MOST_BELOW < ratio < _MOST_ABOVE
    is_plain = model.kind == "gaussian" and not model.correlation
    looks_white = all(reading.whiteness > _least_whiteness(model, spectra, patches) for reading in readings)
    stays_plain = (agrees and is_plain and looks_white) or (is_proven and not agrees)
    if stays_plain and not _is_uneven(patches[channels], model.sigmas[channels]):
        return model
    if not (agrees or (is_named and found_noise)):
        model = _model_from(readings, channels, len(model.sigmas))
    summaries = tuple(reading.summary for reading in readings)
    return replace(model, summaries=summaries, unsure=max(each.doubt for each in readings) > _MOST_DOUBT)


@per_plane
def _tied_share(patches: Survey) -> Array:
    ties = patches.values[..., 1:] == patches.values[..., :-1]
    return count(ties, axis=(-3, -2, -1)) / math.prod(ties.shape[-3:])


def _least_whiteness(model: NoiseModel, spectra: Spectra | None, patches: Survey) -> float:
    """The sensor's odds scatter more on fewer patches, so there it must be surer to overrule a flat spectrum."""
    if not is_surely_white(model, spectra):
        return _LEAST_WHITENESS
    return _LEAST_WHITENESS * math.sqrt(_MOST_PATCHES / min(patches.block_count, _MOST_PATCHES))


def _is_white_between_strong_edges(model: NoiseModel, spectra: Spectra | None, patches: Survey) -> bool:
    """Whether the quiet blocks are white in every band, and clearly quieter than many patches.

    Such edges can hide the noise from the sensor. Fine print is white too, but as loud as its patches.
    """
    if model.clipped or not is_surely_white(model, spectra, first_band=0):
        return False
    spreads = _spreads(patches.without_holes()) * (patches.unit / model.sigmas)[:, None]
    return bool(np.count_nonzero(spreads > _STRONG_EDGES) > _SHARE_WITH_EDGES * spreads.size)


@per_plane
def _spreads(patches: Survey) -> Array:
    """(..., patch): the standard deviation, in the survey's unit."""
    thinned = Survey(patches.values[..., ::4, ::4], None, patches.low, patches.high)
    return namespace(thinned.values).std(thinned.centred(), axis=(-2, -1))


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
    energies = _fine_energies(patches.without_holes()) * (patches.unit / sigmas)[:, None, None] ** 2
    steps, finest = energies.mean(axis=0)
    is_louder = (finest > _LOUDER_VARIANCE) & (steps < _MOST_WHITE_TILT * finest)
    return bool(is_louder.sum() > max(_MOST_LOUDER_SHARE * len(is_louder), 1))


@per_plane
def _fine_energies(patches: Survey) -> Array:
    """(..., 2, patch), in the survey's unit. White noise has its variance in both, and detail far more in the first."""
    values = patches.centred()
    xp = namespace(values)
    steps = xp.mean(xp.diff(values) ** 2, axis=(-2, -1)) / 2
    finest = xp.mean(xp.diff(xp.diff(values, n=2, axis=-2), n=2) ** 2, axis=(-2, -1)) / 36
    return xp.stack([steps, finest], axis=-2)


def _readings(patches: Survey, engine: str) -> list[Reading] | None:
    """One reading for grey or colour, or one for each channel. None if the sensor has nothing to go on."""
    (channels,) = patches.shape
    if channels == 1 or has_equal_channels(patches) or has_unrelated_channels(patches):
        groups = [patches[channel : channel + 1] for channel in range(channels)]
    elif channels == 3:
        groups = [patches]
    else:  # many bands of one scene gain more from their principal components
        return None
    summaries = [_summaries(group, engine).item() for group in groups]
    if None in summaries:
        return None
    return [Reading.of(summary) for summary in summaries]


@per_image
def _summaries(patches: Survey, engine: str) -> Array:
    """Each image's `Summary`, or None."""
    xp = namespace(patches.values)
    launcher = engines.choose(engines.relaxed(engine), patches.values)
    values = xp.moveaxis(patches.values, 1, 2)
    if patches.known is None:
        return np.array(summarise(values, None, launcher), object)
    known = xp.moveaxis(patches.known, 1, 2)
    images, masks = (xp.reshape(each, (-1, *each.shape[2:])) for each in (values, xp.astype(known, values.dtype)))
    filled = xp.reshape(fill(images, masks, _FILL_PASSES, launcher), values.shape)
    return np.array(summarise(filled, xp.all(known, axis=2), launcher), object)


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

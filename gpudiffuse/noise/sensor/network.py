"""The sensor's two small networks: one for the whole image, and one for each cell of 16 x 16 pixels.

They are written on the array namespace, so training runs this same code on PyTorch tensors.
A layer's weights are [input][output], with the bias as their last row.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...backend import progress
from ...backend.arrays import Array, HostArray
from ...backend.namespace import asarray_like, clipped, namespace, section, shifted
from .blocks import ENERGIES, MEAN, SHAPE_FEATURES, loudness
from .summary import BINS, Summary

CELL = 16
LEVELS = 4  # of the pyramid that the noise is given for
MIXING_LAYERS = 2  # each looks one cell further

Weights = Mapping[str, Array]


class Overall(NamedTuple):
    """What the sensor says of a whole image. Logarithms of variances are in the summary's units."""

    embedding: Array  # (image, feature): for the cells, and for the diffusion's gains
    component_levels: Array  # (image, level, component): the log of each one's variance over the first's
    channel_levels: Array  # (image, bin, channel): the log of a pixel's variance, over the bin's quiet loudness
    correlation: Array  # (image,): between neighbouring pixels
    channel_correlation: Array
    whiteness: Array  # the log odds that the network for white, constant Gaussian noise suits the image
    doubt: Array  # the log of the expected error of `channel_levels`


class Cells(NamedTuple):
    """What the sensor is shown of each cell. All are (image, row, column, feature)."""

    inputs: Array
    own_loudness: Array
    quiet_loudness: Array  # of the image's quiet blocks of the same brightness
    brightness: Array


class Local(NamedTuple):
    """What the sensor says of each cell. All are (image, row, column, level)."""

    noise: Array  # the log variance of the white noise that would be as strong at that level
    # The diffusion takes a pixel's log variance to be intercept + slope * brightness.
    intercept: Array
    slope: Array


def _layer(values: Array, weights: Array) -> Array:
    progress.pulse()
    return values @ weights[:-1, ...] + weights[-1, ...]


def _rectified(values: Array) -> Array:
    return 0.5 * (values + abs(values))


def _squashed(values: Array) -> Array:
    """Near linear for usual differences of log energy, and bounded for those beside a blank region."""
    return values / (2 + 0.25 * abs(values))


def sense_overall(features: Array, weights: Weights, channels: int) -> Overall:
    """Run the first network, on the `overall` features of some summaries."""
    xp = namespace(features)
    hidden = _rectified(_layer(_squashed(features), weights["overall_input"]))
    hidden = hidden + _rectified(_layer(hidden, weights["overall_hidden"]))
    out = _layer(xp.concat([hidden, _squashed(features)], axis=-1), weights["overall_output"])
    by_component = xp.reshape(out[:, : LEVELS * channels], (-1, LEVELS, channels))
    by_channel = xp.reshape(out[:, LEVELS * channels : (LEVELS + BINS) * channels], (-1, BINS, channels))
    return Overall(hidden, by_component - by_component[..., :1], by_channel, *xp.unstack(out[:, -4:], axis=-1))


def describe_cells(fine: Array, coarse: Array, summaries: Sequence[Summary]) -> Cells:
    """Put together the inputs of the second network, from the blocks of some images and of their halves.

    There is a summary for each image, or one for all.
    """
    xp = namespace(fine)
    # A cell has one coarse block and four fine ones, of which it keeps the mean and the least energies.
    mean = fine
    least = fine[..., :ENERGIES]
    for axis in (2, 3):
        mean = section(0.5 * (mean + shifted(mean, axis, 1)), axis, None, None, 2)
        least = section(xp.minimum(least, shifted(least, axis, 1)), axis, None, None, 2)
    own = loudness(mean[:, 0, ...])[..., None]

    scalars = np.array([(summary.dark, summary.soft, summary.brightest) for summary in summaries])
    dark, soft, brightest = xp.unstack(asarray_like(fine, scalars.T[..., None, None, None]))
    brightness = xp.log1p(clipped(coarse[:, 0, ..., MEAN : MEAN + 1] - dark, low=0.0) / soft)
    place = clipped(brightness / brightest, high=1.0) * (BINS - 1)
    bins = clipped(1 - abs(place - asarray_like(fine, np.arange(BINS))), low=0.0)
    quiet = bins @ asarray_like(fine, np.array([_by_bin(summary) for summary in summaries])[:, None])
    tables = asarray_like(fine, np.array([summary.table for summary in summaries])[:, None])
    quiet_loudness = quiet[..., :1]

    parts = [own - quiet_loudness, brightness, place, quiet[..., 1:]]
    for component in range(fine.shape[1]):
        progress.pulse()
        for blocks in (mean[:, component, ...], coarse[:, component, ...]):
            parts += [blocks[..., :ENERGIES] - own, 2 * blocks[..., ENERGIES:SHAPE_FEATURES]]
        parts.append(least[:, component, ...] - own)
        parts.append(bins @ tables[..., component, :-1] - quiet_loudness)
    return Cells(_squashed(xp.concat(parts, axis=-1)), own, quiet_loudness, brightness)


def _by_bin(summary: Summary) -> HostArray:
    """(bin, 3): the quiet blocks' loudness, how it grows with brightness, and how common that brightness is."""
    quiet = summary.table[:, 0, -1]
    growth = np.gradient(quiet) * (BINS - 1) / max(summary.brightest, 1)
    return np.column_stack([quiet, growth, np.log(summary.shares * BINS + 0.01)])


def sense_cells(cells: Cells, embedding: Array, weights: Weights) -> Local:
    """Run the second network."""
    xp = namespace(cells.inputs)
    context = _layer(embedding, weights["cell_context"])[:, None, None, :]
    hidden = _rectified(_layer(cells.inputs, weights["cell_input"]) + context)
    for index in range(MIXING_LAYERS):
        mean = peak = hidden
        for axis in (1, 2):
            mean = (shifted(mean, axis, -1) + mean + shifted(mean, axis, 1)) / 3
            peak = xp.maximum(xp.maximum(shifted(peak, axis, -1), peak), shifted(peak, axis, 1))
        mixed = _rectified(_layer(xp.concat([hidden, mean, peak], axis=-1), weights[f"cell_mixing_{index}"]))
        hidden = hidden + _layer(mixed, weights[f"cell_update_{index}"])
    out = _layer(xp.concat([hidden, cells.inputs], axis=-1), weights["cell_output"])
    trust, level, boldness, slope = (out[..., part * LEVELS : (part + 1) * LEVELS] for part in range(4))
    # The level is given relative to something between the cell's own loudness and the quiet blocks'.
    trust = 0.5 + 0.5 * xp.tanh(trust)
    noise = cells.own_loudness + trust * (cells.quiet_loudness - cells.own_loudness) + level
    slope = 3 * xp.tanh(slope / 3)
    return Local(noise, intercept=noise + boldness - slope * cells.brightness, slope=slope)

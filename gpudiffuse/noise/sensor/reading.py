"""Runs the sensor: once on an image's summary, and then on each cell of a tile."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backend.arrays import Array, HostArray, numpy_dtype
from ...backend.launcher import Grid, Launcher
from ...backend.namespace import asarray_like, clipped, contiguous, namespace, to_host
from ...backend.per_image import Numbers
from ...backend.pyramid import enlarge, halve, halved_shape
from . import weights
from .blocks import measure_blocks
from .network import LEVELS, describe_cells, sense_cells, sense_overall
from .summary import BINS, Summary

# Training kept the log of a variance within this, and that of a ratio of two components' sigmas within the next.
MOST_LOG_VARIANCE = 25.0
MOST_LOG_SCALE = 2.0


@dataclass(frozen=True)
class Reading:
    """What the sensor says of a whole image."""

    summary: Summary
    embedding: HostArray
    scales: HostArray  # (level, component): each component's noise over the first's
    variances: HostArray  # (bin, channel): of a pixel, in the image's own units
    correlation: float
    channel_correlation: float
    whiteness: float  # the log odds that the network for white, constant Gaussian noise suits the image
    doubt: float  # the expected error in the log of a variance

    @classmethod
    def of(cls, summary: Summary) -> "Reading":
        channels = len(summary.units)
        overall = sense_overall(summary.overall[None], weights.load(channels), channels)
        log_variances = to_host(overall.channel_levels)[0] + summary.table[:, :1, -1]
        return cls(
            summary=summary,
            embedding=to_host(overall.embedding)[0],
            scales=np.exp((to_host(overall.component_levels)[0] / 2).clip(-MOST_LOG_SCALE, MOST_LOG_SCALE)),
            variances=np.exp(log_variances.clip(-MOST_LOG_VARIANCE, MOST_LOG_VARIANCE)) * summary.units**2,
            correlation=float(overall.correlation[0]),
            channel_correlation=float(overall.channel_correlation[0]),
            whiteness=float(overall.whiteness[0]),
            doubt=math.exp(min(float(overall.doubt[0]), MOST_LOG_VARIANCE)),
        )

    @property
    def sigmas(self) -> HostArray:
        """(channel,): the root mean square noise."""
        return np.sqrt(self.summary.shares @ self.variances)

    @property
    def intensities(self) -> HostArray:
        """(bin, channel): where each bin lies, for a pixel that is as grey as the image's middle."""
        summary = self.summary
        first_component = summary.dark + summary.soft * np.expm1(np.linspace(0, summary.brightest, BINS))
        return summary.middles + summary.units * first_component[:, None] * summary.basis[0]


class LocalNoise:
    """The noise at each place and level of some images, which are in the components and units of their readings.

    There is one reading for all images, or on CUDA one for each.
    """

    def __init__(self, image: Array, readings: Sequence[Reading], strength: float, launcher: Launcher | None) -> None:
        xp = namespace(image)
        summaries = [reading.summary for reading in readings]
        self._dark = Numbers.of([summary.dark for summary in summaries])
        self._soft = Numbers.of([summary.soft for summary in summaries])
        self._launcher = launcher
        fine = measure_blocks(image, launcher)
        coarse = measure_blocks(halve(image, launcher), launcher)
        layers = {name: asarray_like(image, layer) for name, layer in weights.load(image.shape[1]).items()}
        embedding = asarray_like(image, np.array([reading.embedding for reading in readings]))
        local = sense_cells(describe_cells(fine, coarse, summaries), embedding, layers)

        shapes = [halved_shape(image.shape)]
        while len(shapes) < LEVELS:
            shapes.append(halved_shape(shapes[-1]))
        # For each level, the intercept and the slope, at the resolution of the level above it.
        self._lines = []
        for level in range(LEVELS):
            intercept = local.intercept[..., level] + 2 * math.log(strength)
            line = contiguous(xp.stack([intercept, local.slope[..., level]], axis=1))
            for _, _, height, width in reversed(shapes[level:-1]):
                line = enlarge(line, height, width, launcher)
            self._lines.append(line)

    def precision(self, level: int, coarser: Array) -> Array:
        """1 / variance at a level, as one plane like `coarser`, which is the current image one level above it."""
        line = self._lines[level]
        if self._launcher:
            grid = Grid((line.shape[0], 1, *line.shape[2:]), numpy_dtype(line))
            out = self._launcher.empty(grid.shape, grid.dtype)
            self._launcher.launch(
                "Precision",
                grid,
                image=coarser,
                line=line,
                out=out,
                dark=self._dark,
                inverse_soft=1 / self._soft,
                most_log_variance=MOST_LOG_VARIANCE,
            )
            return out
        xp = namespace(line)
        brightness = xp.log1p(clipped(coarser[:, :1, ...] - self._dark, low=0.0) / self._soft)
        log_variance = line[:, :1, ...] + line[:, 1:, ...] * brightness
        return xp.exp(-clipped(log_variance, -MOST_LOG_VARIANCE, MOST_LOG_VARIANCE))

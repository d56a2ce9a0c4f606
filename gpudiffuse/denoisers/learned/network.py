"""Learned reaction-diffusion, in the line of Chen and Pock's trainable nonlinear reaction diffusion.

Each of a few steps is

    u <- u - K'(g Ku) - fidelity (u - u0),      g = (V 1 / (1 + W (Ku)^2 / variance))^2

with K and K' banks of zero-mean 5 x 5 filters (analysis, synthesis), and W > 0 and V matrices
across filters (pooling, mixing). As W > 0, the flux vanishes at very strong edges, so they never ring.
A step runs on a pyramid from coarse to fine: each level starts from what the level above has
removed. One level of one step is a stage.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...backend import signatures
from ...backend.arrays import Array, Field
from ...backend.launcher import Grid, Launcher
from ...backend.namespace import add_up, asarray_like, contiguous, namespace, numpy_dtype, section
from ...backend.pyramid import enlarge, halve, halved_shape
from .weights import Network, NetworkSpec

# The array engine holds about 150 values for each pixel, so it works on a band of rows at a time.
_BAND_PIXELS = 1 << 16
_FEWEST_BAND_ROWS = 32
_KERNELS = ("GreyStage", "ColourStage")


# Given a level and the current image one level above it, returns a plane of 1 / variance like that image.
Precision = Callable[[int, Array], Array]


class Stage(NamedTuple):
    """One stage's matrices, on the image's device."""

    analysis: Array
    pooling: Array
    mixing: Array
    synthesis: Array
    precision: Array | None = None  # 1 / variance, at the resolution of the level above; None for 1

    def with_precision(self, precision: Array | None) -> "Stage":
        return self._replace(precision=precision)


def stages_on(like: Array, network: Network) -> list[Stage]:
    """A network's stages, on the device and in the dtype of an image."""
    stacks = [
        contiguous(asarray_like(like, stack))
        for stack in (network.analysis, network.pooling, network.mixing, network.synthesis)
    ]
    return [Stage(*(stack[index, ...] for stack in stacks)) for index in range(network.spec.stages)]


def divergence(image: Array, stage: Stage, spec: NetworkSpec, launcher: Launcher | None) -> Array:
    """K'(g Ku) alone, for a loop that keeps its own pyramid."""
    if not launcher:
        return _ArrayPyramid(image, spec).run_stage(image, None, stage, level=1, fidelity=0.0)
    grid = Grid(image.shape, numpy_dtype(image))
    out = launcher.empty(grid.shape, grid.dtype)
    members = {"u": contiguous(image), "out": out, "filters": spec.filters, **stage._asdict()}
    launcher.launch(_kernel_for(spec), grid, stage=members)
    return out


def diffuse(start: Array, network: Network, launcher: Launcher | None, precision: Precision | None = None) -> Array:
    """Denoise (batch, 1 or 3, row, column). Without `precision`, each component has unit noise."""
    levels = network.spec.levels
    stages = stages_on(start, network)
    start = contiguous(start)
    pyramid: _ArrayPyramid | _CompiledPyramid
    pyramid = _CompiledPyramid(start, network.spec, launcher) if launcher else _ArrayPyramid(start, network.spec)
    u = start
    for step, fidelity in enumerate(network.fidelity.tolist()):
        images = [u]
        for level in range(1, levels + bool(precision)):
            images.append(pyramid.halve(images[-1], level))
        coarser = None
        for level in reversed(range(levels)):
            local = precision(level, images[level + 1]) if precision else None
            stage = stages[step * levels + level].with_precision(local)
            u = pyramid.run_stage(images[level], coarser, stage, level, fidelity)
            coarser = u
    return u


class _ArrayPyramid:
    """The definition, in array operations."""

    def __init__(self, start: Array, spec: NetworkSpec) -> None:
        self.start = start
        self.taps = spec.taps
        self.xp = namespace(start)

    def halve(self, image: Array, level: int) -> Array:
        return halve(image, None)

    def run_stage(self, u: Array, coarser: Array | None, stage: Stage, level: int, fidelity: float) -> Array:
        """What this level and those above remove; at level 0, the next u."""
        batch, _, height, width = u.shape
        removed: Field = 0.0
        if coarser is not None:
            removed = enlarge(coarser, height, width, None)
        precision = None
        if stage.precision is not None:
            precision = enlarge(stage.precision, height, width, None)
        image = u - removed
        rows = max(_FEWEST_BAND_ROWS, _BAND_PIXELS // (batch * width))
        margin = self.taps - 1  # analysis and synthesis each reach half of it
        bands = []
        for top in range(0, height, rows):
            bottom = min(height, top + rows)
            first = max(0, top - margin)
            band = (slice(None), slice(None), slice(first, min(height, bottom + margin)), slice(None))
            divergence = self._divergence(image[band], stage, None if precision is None else precision[band])
            bands.append(divergence[:, :, top - first : bottom - first, :])
        total: Array = removed + self.xp.concat(bands, axis=-2)
        if level > 0:
            return total
        return u + fidelity * (self.start - u) - total

    def _shifts(self, image: Array, axis: int, *, replicate: bool) -> list[Array]:
        """The image moved to each tap along an axis, with its edge repeated or with zeros beyond it."""
        length = image.shape[axis]
        reach = self.taps // 2
        first = section(image, axis, 0, 1) * float(replicate)
        last = section(image, axis, length - 1, length) * float(replicate)
        padded = self.xp.concat([first] * reach + [image] + [last] * reach, axis=axis)
        return [section(padded, axis, tap, tap + length) for tap in range(self.taps)]

    def _divergence(self, u: Array, stage: Stage, precision: Array | None) -> Array:
        """K'(g Ku)."""
        xp = self.xp
        batch, channels, height, width = u.shape
        rows = self._shifts(u, -2, replicate=True)
        window = [pixel for row in rows for pixel in self._shifts(row, -1, replicate=True)]
        response = stage.analysis.mT @ xp.reshape(xp.stack(window, axis=2), (batch, channels * self.taps**2, -1))
        pooled = stage.pooling.mT @ response**2
        if precision is not None:
            pooled = pooled * xp.reshape(precision, (batch, 1, -1))
        edge_stop = 1 / (1 + pooled)
        flux = xp.reshape(response * (stage.mixing.mT @ edge_stop) ** 2, (batch, -1, height, width))
        # Synthesis is split in two: a product gathers along rows, and a sum of shifts down the columns.
        along_rows = self._shifts(flux, -1, replicate=False)[::-1]
        by_row = stage.synthesis.mT @ xp.reshape(xp.stack(along_rows, axis=2), (batch, -1, height * width))
        by_row = xp.reshape(by_row, (batch, channels, self.taps, height, width))
        return add_up(self._shifts(by_row[:, :, dy, ...], -2, replicate=False)[-1 - dy] for dy in range(self.taps))


def _kernel_for(spec: NetworkSpec) -> str:
    """The kernel that was built for a network of this size. Any other would read its weights wrongly."""
    taps = signatures.constants("learned.h")["TAPS"]
    built = {kernel: signatures.constants("learned.h", kernel) | {"taps": taps} for kernel in _KERNELS}
    for kernel, size in built.items():
        if size == {"channels": spec.channels, "filters": spec.filters, "taps": spec.taps}:
            return kernel
    raise RuntimeError(
        f"no kernel was built for {spec}, only for {list(built.values())}; use engine='array', or change "
        "kernels/learned.h and reinstall gpudiffuse"
    )


class _CompiledPyramid:
    """The same, with the kernels of kernels/learned.h. Each level has two buffers, which take turns."""

    def __init__(self, start: Array, spec: NetworkSpec, launcher: Launcher) -> None:
        self.start = start
        self.launcher = launcher
        self.kernel = _kernel_for(spec)
        self.filters = spec.filters
        self.grids = [Grid(start.shape, numpy_dtype(start))]
        for _ in range(spec.levels):
            self.grids.append(Grid(halved_shape(self.grids[-1].shape), numpy_dtype(start)))
        self.buffers = [[launcher.empty(grid.shape, grid.dtype) for _ in range(2)] for grid in self.grids]

    def halve(self, image: Array, level: int) -> Array:
        return halve(image, self.launcher, out=self.buffers[level][0])

    def run_stage(self, u: Array, coarser: Array | None, stage: Stage, level: int, fidelity: float) -> Array:
        first, second = self.buffers[level]
        out = second if u is first else first
        members = {
            "u": u,
            "coarser": coarser,
            "start": self.start if level == 0 else None,
            "out": out,
            "precision": stage.precision,
            "analysis": stage.analysis,
            "pooling": stage.pooling,
            "mixing": stage.mixing,
            "synthesis": stage.synthesis,
            "fidelity": fidelity,
            "filters": self.filters,
        }
        self.launcher.launch(self.kernel, self.grids[level], stage=members)
        return out

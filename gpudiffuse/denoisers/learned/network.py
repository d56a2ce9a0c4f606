"""Learned reaction-diffusion, in the line of Chen and Pock's trainable nonlinear reaction diffusion.

Each of a few steps is

    u <- u - K'(g Ku) - fidelity (u - u0),      g = (V 1 / (1 + W (Ku)^2 / variance))^2

with K and K' banks of zero-mean filters (analysis, synthesis), and W > 0 and V matrices from filters
to pools of their energy and back (pooling, mixing). As W > 0, the flux vanishes at very strong edges, so
they never ring. A step runs on a pyramid from coarse to fine: each level starts from what the level above
has removed. One level of one step is a stage.

A network has filters of 5 x 5 at every pixel, or filters of 6 x 6 at every square of
2 x 2 pixels, which costs about a third as much. The largest also regularise the diffusivity, in the spirit of
Catté, Lions, Morel and Coll. In each of a few rounds, the edge-stopping values s = s0 = 1 / (1 + ...) become

    s <- s + s0 C (B s - 1/2)

with B a 3 x 3 filter of each pool (smoothing), and C a matrix across pools (coupling).
"""

import math
from collections.abc import Callable, Iterable, Sequence

from ...backend import progress, signatures
from ...backend.arrays import Array, Field, numpy_dtype
from ...backend.launcher import Grid, Launcher
from ...backend.namespace import contiguous, namespace, section
from ...backend.per_image import Numbers
from ...backend.pyramid import enlarge, halve, halved_shape
from .stage import Stage, divergence_of, stages_on
from .weights import Network, NetworkSpec

# The array engine holds about 150 values for each pixel, so it works on a band of rows at a time.
_BAND_PIXELS = 1 << 16
_FEWEST_BAND_ROWS = 32
_FILTERS_REACH = 4  # of analysis and synthesis together
_TAPS_BY_LOOP = {"network": "TAPS", "squares": "SQUARE_TAPS"}


# Given a level and the current image one level above it, returns a plane of 1 / variance like that image.
Precision = Callable[[int, Array], Array]


def coarse_to_fine(levels: int, is_one_kernel: bool = False) -> Iterable[int]:
    """The levels of a pyramid, each with its share of the progress."""
    order = range(levels - 1, -1, -1)
    return progress.parts(order, [0.25**level for level in order], is_one_kernel=is_one_kernel)


def divergence(image: Array, stage: Stage, spec: NetworkSpec, launcher: Launcher | None) -> Array:
    """K'(g Ku) alone, for a loop that keeps its own pyramid."""
    if not launcher:
        return _ArrayPyramid(image, spec).run_stage(image, None, stage, level=1, fidelity=0.0)
    grid = Grid(image.shape, numpy_dtype(image))
    out = launcher.empty(grid.shape, grid.dtype)
    members = {"u": contiguous(image), "out": out, "filters": spec.filters, **stage._asdict()}
    launcher.launch(_kernel_for(spec), grid, stage=members)
    return out


def diffuse(
    start: Array, networks: Sequence[Network], launcher: Launcher | None, precision: Precision | None = None
) -> Array:
    """Denoise (batch, 1 or 3, row, column). Without `precision`, each component has unit noise.

    There is one network for all images, or on CUDA one for each.
    """
    spec = networks[0].spec
    levels = spec.levels
    stages = stages_on(start, networks)
    start = contiguous(start)
    pyramid: _ArrayPyramid | _CompiledPyramid
    pyramid = _CompiledPyramid(start, spec, launcher) if launcher else _ArrayPyramid(start, spec)
    u = start
    for step in progress.parts(range(spec.steps)):
        fidelity = Numbers.of([network.fidelity[step] for network in networks])
        images = [u]
        for level in range(1, levels + bool(precision)):
            images.append(pyramid.halve(images[-1], level))
        coarser = None
        for level in coarse_to_fine(levels, is_one_kernel=True):
            local = precision(level, images[level + 1]) if precision else None
            stage = stages[step * levels + level].with_precision(local)
            u = pyramid.run_stage(images[level], coarser, stage, level, fidelity)
            coarser = u
    return u


class _ArrayPyramid:
    """The definition, in array operations."""

    def __init__(self, start: Array, spec: NetworkSpec) -> None:
        self.start = start
        self.spec = spec
        self.xp = namespace(start)

    def halve(self, image: Array, level: int) -> Array:
        return halve(image, None)

    def run_stage(self, u: Array, coarser: Array | None, stage: Stage, level: int, fidelity: float) -> Array:
        """What this level and those above remove; at level 0, the next u."""
        batch, _, height, width = u.shape
        removed: Field = 0.0
        if coarser is not None:
            removed = enlarge(coarser, height, width, None)
        spec = self.spec
        precision = stage.precision
        if precision is not None and spec.stride == 1:
            precision = enlarge(precision, height, width, None)
        image = u - removed
        rows = max(_FEWEST_BAND_ROWS, _BAND_PIXELS // (batch * width) // 2 * 2)
        margin = _FILTERS_REACH + spec.stride * spec.rounds
        bands = []
        for top in progress.parts(range(0, height, rows)):
            bottom = min(height, top + rows)
            first = max(0, top - margin)
            last = min(height, bottom + margin)
            own_precision = None
            if precision is not None:
                own_precision = section(precision, 2, first // spec.stride, math.ceil(last / spec.stride))
            divergence = divergence_of(section(image, 2, first, last), stage, spec, own_precision)
            bands.append(section(divergence, 2, top - first, bottom - first))
        total: Array = removed + self.xp.concat(bands, axis=-2)
        if level > 0:
            return total
        return u + fidelity * (self.start - u) - total


def _size_of(kernel: str) -> dict[str, int]:
    """The size of the network that a kernel was built for."""
    size = signatures.constants("learned.h", kernel)
    taps = signatures.constants("learned.h")[_TAPS_BY_LOOP[signatures.loops()[kernel]]]
    return {"pools": size["filters"], "rounds": 0, "taps": taps} | size


def _kernel_for(spec: NetworkSpec) -> str:
    """The kernel that was built for a network of this size. Any other would read its weights wrongly."""
    built = {kernel: _size_of(kernel) for kernel, loop in signatures.loops().items() if loop in _TAPS_BY_LOOP}
    for kernel, size in built.items():
        if all(getattr(spec, name) == value for name, value in size.items()):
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
            "fidelity": fidelity,
            "filters": self.filters,
            **stage._asdict(),
        }
        self.launcher.launch(self.kernel, self.grids[level], stage=members)
        return out

"""Denoises within a memory budget, from any array that can be sliced into any that can be assigned to."""

import collections
import functools
import math
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backend import devices
from ..backend.arrays import HostArray, Window
from ..backend.cuda import Gpu
from ..backend.lanes import LANES_PER_GPU
from ..backend.layout import Layout
from ..backend.namespace import to_host
from ..backend.progress import reported_to
from ..noise.extent import Extent
from ..noise.survey import Lattice
from ..pipeline.apply import apply_plan
from ..pipeline.pixels import Pixels
from ..pipeline.plan import Plan, needs_of_series
from ..pipeline.planning import plan_run
from ..pipeline.request import Request
from ..pipeline.sampling import measure
from ..pipeline.statistics import ReplayedThenStopped, UnknownStatistic
from ..pipeline.whole import Denoised, denoise_whole
from ..series.merging import REACH
from .ahead import work_ahead
from .budget import bytes_per_pixel, tiling
from .tiles import (
    Piece,
    assembled,
    denoise_tile,
    denoise_tile_of_series,
    lengths,
    places_in,
    starts,
    windows,
    with_halo,
    with_neighbours,
    within,
)

# Both take a window on the user's axes. The reader returns its values, and its mask or None.
Reader = Callable[[Window], tuple[HostArray, HostArray | None]]
Writer = Callable[[Window, HostArray], None]

_TASKS_PER_WORKER = 2  # one runs while the next travels
_SMALLEST_SHIPMENT = 1 << 20  # pixels
# A tile that only waits here for a worker takes this many times less memory than one that runs.
_WAITING_TILES_PER_RUNNING = 6
# The neighbours at both ends are denoised only to help, so with fewer frames most of the work would be wasted.
_FEWEST_FRAMES_HELD = 3 * REACH
# Of a card's memory. The rest is for its context, for the pool's waste, and for other programs.
_USABLE_SHARE_OF_A_GPU = 0.6


class _Task(NamedTuple):
    """Work that can run here or on a worker, and the window on the user's axes that its result fills."""

    window: Window
    run: Callable[[], Denoised]


class _Tally:
    """Turns how far one task has come into further shares of the whole."""

    def __init__(self, progress: Callable[[float], None], values: int) -> None:
        self._progress = progress
        self._values = values
        self._told = 0.0  # of the present task

    def reach(self, window: Window, fraction: float) -> None:
        self._progress((fraction - self._told) * math.prod(lengths(window)) / self._values)
        self._told = fraction

    def finish(self, window: Window) -> None:
        self.reach(window, 1.0)
        self._told = 0.0


def denoise_streaming(
    request: Request,
    read: Reader,
    write: Writer,
    *,
    memory: float,
    progress: Callable[[float], None],
    client: Any = None,
) -> Plan:
    """Denoise from `read` into `write`, and return the first image's plan.

    `progress` is told each finished share of the work. With a Dask `client`, its workers do the
    denoising; reading, planning and writing stay here.
    """
    layout = request.layout
    most_pixels = memory / bytes_per_pixel(request)
    tally = _Tally(progress, math.prod(layout.shape))
    if client:
        # Tiles must be small enough to keep every worker busy, and for those under way to fit here.
        in_flight = _TASKS_PER_WORKER * max(1, sum(client.nthreads().values()))
        even_share = math.prod(layout.shape) / layout.channels / in_flight
        most_pixels *= min(1, _WAITING_TILES_PER_RUNNING / in_flight)
        most_pixels = min(most_pixels, max(even_share, _SMALLEST_SHIPMENT))
        results = _run_on_cluster(client, _tasks(request, read, most_pixels), in_flight)
    elif gpus := devices.choose_all(request.device):
        results = _run_on_gpus(gpus, request, read, most_pixels)
    else:
        results = _run_here(_tasks(request, read, most_pixels), tally)

    first_plan = None
    for window, result in results:
        part = layout.with_shape(lengths(window))
        write(window, to_host(part.to_outer(result.values)))
        tally.finish(window)
        first_plan = first_plan or result.plan
        del result  # or it would stay in memory while the next is computed
    assert first_plan is not None
    return first_plan


def _tasks(request: Request, read: Reader, most_pixels: float) -> Iterator[_Task]:
    """Images that fit go several to a task, and one that does not goes tile by tile."""
    images_that_fit = int(most_pixels // math.prod(request.settings.space.shape))
    if request.time_axis is not None:
        yield from _tasks_of_series(request, read, most_pixels, images_that_fit)
        return
    for window in _batch_windows(request.layout, max(images_that_fit, 1)):
        part = request.for_images(window)
        if images_that_fit:
            yield _Task(window, functools.partial(denoise_whole, part, Pixels.of(request.layout, *read(window))))
        else:
            yield from _TiledImage(part, window, read, most_pixels).tasks()


def _tasks_of_series(request: Request, read: Reader, most_pixels: float, frames_that_fit: int) -> Iterator[_Task]:
    """Each task has some frames and their neighbours: whole if enough of them fit, or else one tile of them."""
    layout = request.layout
    assert layout.time is not None
    length = layout.shape[layout.time]
    held_frames = min(length, max(frames_that_fit, _FEWEST_FRAMES_HELD))
    steps = [1 if axis in layout.batch else size for axis, size in enumerate(layout.shape)]
    steps[layout.time] = length if held_frames == length else held_frames - 2 * REACH
    tiled = _TiledSeries(request, read, most_pixels, held_frames)
    for core in windows(layout.shape, steps):
        held, frames = with_neighbours(core, request)
        if held_frames <= frames_that_fit:
            pixels = Pixels.of(layout, *read(held))
            yield _Task(core, functools.partial(denoise_whole, request.for_images(held), pixels, frames))
        else:
            yield from tiled.tasks(core)


def _batch_windows(layout: Layout, most_images: int) -> Iterator[Window]:
    """Windows of at most `most_images` whole images, which together cover the array."""
    steps = list(layout.shape)
    for axis in reversed(layout.batch):
        steps[axis] = max(1, min(layout.shape[axis], most_images))
        most_images //= layout.shape[axis]
    return windows(layout.shape, steps)


def _run_here(tasks: Iterable[_Task], tally: _Tally) -> Iterator[tuple[Window, Denoised]]:
    def run(task: _Task) -> Denoised:
        with reported_to(functools.partial(tally.reach, task.window)):
            return task.run()

    return ((task.window, run(task)) for task in tasks)


def _run_on_gpus(
    gpus: list[Gpu], request: Request, read: Reader, most_pixels: float
) -> Iterator[tuple[Window, Denoised]]:
    """Keep a task on every lane. Each must fit its share of a card, and all that are under way must fit here."""
    lanes = LANES_PER_GPU * len(gpus)
    bytes_per_lane = min(gpu.memory() for gpu in gpus) * _USABLE_SHARE_OF_A_GPU / LANES_PER_GPU
    most_pixels *= min(1, _WAITING_TILES_PER_RUNNING / (lanes + 1))
    most_pixels = min(most_pixels, bytes_per_lane / bytes_per_pixel(request, on_gpu=True))
    if len(gpus) == 1:  # each thread has a current device of its own
        request = replace(request, device=f"cuda:{gpus[0].index}")
    for task, result in work_ahead(lambda task: task.run(), _tasks(request, read, most_pixels), lanes):
        yield task.window, result


def _run_on_cluster(client: Any, tasks: Iterable[_Task], in_flight: int) -> Iterator[tuple[Window, Denoised]]:
    """Pixels travel inside their task, so the scheduler can run it again if a worker dies."""
    waiting: collections.deque[tuple[Window, Any]] = collections.deque()
    for task in tasks:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            waiting.append((task.window, client.submit(task.run, key=f"denoise-{uuid.uuid4()}")))
        if len(waiting) >= in_flight:
            window, future = waiting.popleft()
            yield window, future.result()
    for window, future in waiting:
        yield window, future.result()


class _LoadedTile(NamedTuple):
    core: Window
    held: Window  # the core with its halo
    pixels: Pixels


def _denoise_loaded(plan: Plan, tile: _LoadedTile) -> Denoised:
    return Denoised(denoise_tile(plan, tile.pixels, tile.held, tile.core), plan)


def _on_user_axes(layout: Layout, tile: Window, images: Window) -> Window:
    """A spatial tile of the images that a window on the user's axes holds."""
    spatial = layout.by_spatial_axis(tile)
    return tuple(spatial.get(axis, part) for axis, part in enumerate(images))


class _TiledImage:
    """A `Source` for one image that is too large for the budget. Each question about it is a pass over it."""

    def __init__(self, request: Request, window: Window, read: Reader, most_pixels: float) -> None:
        self._request = request
        self._window = window
        self._read = read
        self._most_pixels = most_pixels
        self._shape = request.settings.space.shape
        self._bands = tiling(self._shape, halo=(0,) * len(self._shape), alignment=0, most_pixels=most_pixels)

    def tasks(self) -> Iterator[_Task]:
        """Plan the image, then give a task for each tile."""
        [plan] = plan_run(self._request, self)
        for tile in self._tiles(plan):
            yield _Task(self._outer(tile.core), functools.partial(_denoise_loaded, plan, tile))

    def measure(self) -> Extent:
        bands = work_ahead(self._load, self._bands)
        return Extent.merge([measure(self._request, pixels, starts(band))[1] for band, pixels in bands])

    def sample(self, images: HostArray, lattice: Lattice) -> Pixels:
        wanted = (band for band in self._bands if places_in(lattice, band))
        return assembled(lattice, (Piece.of(lattice, pixels, band) for band, pixels in work_ahead(self._load, wanted)))

    def exact_statistics(self, plan: Plan) -> HostArray:
        """Each statistic depends on those before it, so each takes a pass over all tiles."""
        known = np.zeros((0, 2))
        while True:
            parts = [self._part_of_next_statistic(plan, known, tile) for tile in self._tiles(plan)]
            if parts[0] is None:
                return known
            means, peaks, counts = np.array(parts).T
            known = np.vstack([known, [means @ counts / max(counts.sum(), 1), peaks.max()]])

    def _part_of_next_statistic(self, plan: Plan, known: HostArray, tile: _LoadedTile) -> tuple[float, ...] | None:
        """The mean, peak and pixel count of a tile's core; None if the run asks for nothing more."""
        pixels = tile.pixels.with_holes_marked()
        if plan.has_fill:
            pixels = pixels.within(plan.extent)
        counted = np.zeros((1, 1, *lengths(tile.held)), bool)
        counted[within(tile.core, tile.held)] = True
        if pixels.valid is not None:
            counted &= to_host(pixels.valid)[:, plan.noisy_channels].any(axis=1)
        gpu = devices.choose(self._request.device, pixels.values)
        try:
            with devices.working_on(gpu):
                pixels = pixels.moved_to(gpu)
                statistics = ReplayedThenStopped(known, pixels.values)
                on_device = devices.move(counted, gpu)
                apply_plan(plan, pixels, origin=starts(tile.held), statistics=statistics, counted=on_device)
        except UnknownStatistic as unknown:
            return unknown.mean, unknown.peak, counted.sum()
        return None

    def _outer(self, tile: Window) -> Window:
        """A tile's window on the user's axes."""
        return _on_user_axes(self._request.layout, tile, self._window)

    def _load(self, tile: Window) -> Pixels:
        return Pixels.of(self._request.layout, *self._read(self._outer(tile)))

    def _tiles(self, plan: Plan) -> Iterator[_LoadedTile]:
        def load(core: Window) -> _LoadedTile:
            held = with_halo(core, plan.needs, self._shape)
            return _LoadedTile(core, held, self._load(held))

        cores = tiling(self._shape, plan.needs.halo, plan.needs.alignment, self._most_pixels)
        return (tile for _, tile in work_ahead(load, cores))


def _denoise_loaded_series(plans: list[Plan], tile: _LoadedTile, frames: range) -> Denoised:
    return Denoised(denoise_tile_of_series(plans, tile.pixels, tile.held, tile.core, frames), plans[0])


class _TiledSeries:
    """Cuts frames that are too large into tiles. It keeps the plans that the next frames will need again."""

    def __init__(self, request: Request, read: Reader, most_pixels: float, held_frames: int) -> None:
        self._request = request
        self._read = read
        self._most_pixels = most_pixels
        self._held_frames = held_frames
        self._plans: dict[tuple[int, ...], Plan] = {}  # by where the frame starts

    def tasks(self, window: Window) -> Iterator[_Task]:
        """A task for each tile of the frames in a window on the user's axes."""
        request = self._request
        layout = request.layout
        assert layout.time is not None
        held, frames = with_neighbours(window, request)
        times = range(held[layout.time].start, held[layout.time].stop)
        singles = [(*held[: layout.time], slice(time, time + 1), *held[layout.time + 1 :]) for time in times]
        self._plans = {starts(frame): self._plans.get(starts(frame)) or self._planned(frame) for frame in singles}
        plans = list(self._plans.values())
        needs = needs_of_series(plans)
        shape = request.settings.space.shape
        for core in tiling(shape, needs.halo, needs.alignment, self._most_pixels / self._held_frames):
            with_its_halo = with_halo(core, needs, shape)
            pixels = Pixels.of(layout, *self._read(_on_user_axes(layout, with_its_halo, held)))
            run = functools.partial(_denoise_loaded_series, plans, _LoadedTile(core, with_its_halo, pixels), frames)
            yield _Task(_on_user_axes(layout, core, window), run)

    def _planned(self, frame: Window) -> Plan:
        request = self._request.for_images(frame)
        [plan] = plan_run(request, _TiledImage(request, frame, self._read, self._most_pixels))
        return plan

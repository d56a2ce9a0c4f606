"""Denoising one file into another, in three stages that a batch can overlap: read, compute, write."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import HostArray, Window
from ..backend.layout import Layout, checked_spacing
from ..pipeline.explanation import Explanation, explanation_of
from ..pipeline.request import Request
from ..scale.budget import parse_memory
from ..scale.streaming import denoise_streaming
from . import files
from .atomic import check_free
from .disk import DiskArray, Stored
from .format import Format, Limits
from .formats import format_by_name
from .picture import FileError, Picture, axis_arguments, valid_pixels

# Shares of the memory budget: for an image held whole, of which a batch has five in flight, and for the work.
_LOADED_SHARE = 1 / 16
_WORK_SHARE = 0.7
_MOST_DESCRIBED_PICTURES = 3


@dataclass(frozen=True)
class Report:
    """What `denoise_file` did.

    Attributes
    ----------
    understood : str
        The shape, dtype, axes, spacing and holes that the file was taken to have.
    explanation : Explanation
        The noise found and the method used, for the file's first image.
    seconds : float
        The time spent reading, computing and writing.
    lost : str
        Metadata that the output's format cannot hold; empty if there is none.
    """

    understood: str
    explanation: Explanation
    seconds: float
    lost: str = ""


@dataclass(frozen=True)
class Overrides:
    """What the user says about a file, in place of what the file says."""

    axes: str | None = None
    nodata: float | None = None
    spacing: Any = None

    def applied_to(self, picture: Picture) -> Picture:
        if self.axes is not None:
            picture = _with_axes(picture, self.axes)
        if self.spacing is not None:
            letters = [letter for letter in picture.axes if letter in "XYZ"]
            distances = checked_spacing(self.spacing, len(letters))
            picture = replace(picture, spacing=dict(zip(letters, distances, strict=True)))
        if self.nodata is not None:
            picture = replace(picture, nodata=self.nodata)
        return picture


def _with_axes(picture: Picture, axes: str) -> Picture:
    axes = axes.upper().replace("S", "C")
    if len(axes) != picture.data.ndim or not axes.isalpha() or any(axes.count(letter) > 1 for letter in "XYZC"):
        raise ValueError(
            f"axes must have a letter for each axis of shape {picture.data.shape}, such as {picture.axes}, got {axes!r}"
        )
    if axes.find("C") != picture.axes.find("C"):  # alpha was one of the old channels
        picture = replace(picture, alpha=())
    return replace(picture, axes=axes)


@dataclass
class Job:
    """One file's way to its output. Call `read`, `compute` and `write`, in that order."""

    source: Path
    target: Path
    format: Format | None = None  # None keeps the source's
    overwrite: bool = False
    memory: float = math.inf
    max_pixels: int | None = None
    scheduler: Any = None  # a Dask client
    overrides: Overrides = field(default_factory=Overrides)
    arguments: dict[str, Any] = field(default_factory=dict)  # for denoise

    pictures: list[Picture] = field(default_factory=list, init=False)
    results: list[Stored] = field(default_factory=list, init=False)
    seconds: float = field(default=0.0, init=False)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began

    def read(self) -> None:
        """Open the source. A large image stays on disk."""
        with self._timed():
            if self.target.exists() and self.source.exists() and self.target.samefile(self.source):
                raise FileError(f"{self.target} is the input itself; choose another output")
            check_free(self.target, self.overwrite)
            self._scratch = next(parent for parent in self.target.absolute().parents if parent.is_dir())
            limits = Limits(self.max_pixels, most_loaded=self.memory * _LOADED_SHARE, scratch=self._scratch)
            source_format, self._opened = files.open_file(self.source, limits)
            self._other_format = None if self.format == source_format else self.format
            count = len(self._opened.pictures)
            if self._other_format and count > 1:
                raise FileError(f"{self.source} holds {count} images, so only its own format can take them")
            self.pictures = [self.overrides.applied_to(picture) for picture in self._opened.pictures]

    def compute(self, progress: Callable[[float], None] = lambda share: None) -> None:
        """Denoise every picture. `progress` is told each finished share of the file."""
        with self._timed():
            count = len(self.pictures)
            done = [self._denoised(picture, lambda share: progress(share / count)) for picture in self.pictures]
            self.results = [result for result, _ in done]
            _, self._explanation = done[0]

    def write(self) -> Report:
        """Write the target, whole or not at all."""
        lost = ""
        with self._timed(), files.writing(self.target, self.overwrite) as draft:
            if self._other_format is None:
                self._opened.rewrite(draft, self.results)
            else:
                self._other_format.load_handler().write_new(draft, replace(self.pictures[0], data=self.results[0]))
                lost = self._opened.special
        described = [_described(picture) for picture in self.pictures[:_MOST_DESCRIBED_PICTURES]]
        if len(self.pictures) > _MOST_DESCRIBED_PICTURES:
            described.append("...")
        return Report("; ".join(described), self._explanation, self.seconds, lost)

    def _denoised(self, picture: Picture, progress: Callable[[float], None]) -> tuple[Stored, Explanation]:
        data = picture.data
        arguments = axis_arguments(picture) | self.arguments
        if arguments.get("sigma") is not None:  # it is given in physical units
            arguments["sigma"] = np.divide(arguments["sigma"], abs(picture.scaling[0]))
        if picture.bits == 1:  # smoothing and rounding would only wipe out halftones
            arguments["strength"] = 0
        result: HostArray | DiskArray
        if isinstance(data, np.ndarray):
            result = np.empty_like(data)
        else:
            result = DiskArray.scratch(self._scratch, data.shape, data.dtype)
        view = _Intensities(picture, result)
        layout = Layout.of(view.shape, arguments.pop("channel_axis"), arguments.pop("batch_axis"))
        request = Request.checked(layout, np.dtype(data.dtype), **arguments)
        memory = self.memory * _WORK_SHARE
        plan = denoise_streaming(
            request, view.read, view.write, memory=memory, progress=progress, client=self.scheduler
        )
        return result, explanation_of(plan)


class _Intensities:
    """A picture without its alpha, for reading. Writing to its result puts the alpha back."""

    def __init__(self, picture: Picture, result: HostArray | DiskArray) -> None:
        self._picture = picture
        self._result = result
        self._without_alpha: tuple[Any, ...] = (...,)
        shape = list(picture.data.shape)
        if picture.alpha:
            axis = picture.axes.index("C")
            kept = [channel for channel in range(shape[axis]) if channel not in picture.alpha]
            self._without_alpha = (slice(None),) * axis + (kept,)
            shape[axis] = len(kept)
        self.shape = tuple(shape)

    def _with_all_channels(self, window: Window) -> Window:
        axis = self._picture.axes.find("C")
        if axis < 0:
            return window
        return (*window[:axis], slice(None), *window[axis + 1 :])

    def read(self, window: Window) -> tuple[HostArray, HostArray | None]:
        window = self._with_all_channels(window)
        values = self._picture.data[window]
        valid = valid_pixels(self._picture, values, window)
        if valid is not None:
            valid = valid[self._without_alpha]
        return values[self._without_alpha], valid

    def write(self, window: Window, clean: HostArray) -> None:
        picture = self._picture
        window = self._with_all_channels(window)
        if not picture.alpha and picture.nodata is None:
            self._result[window] = clean
            return
        before = picture.data[window]
        after = before.copy()
        after[self._without_alpha] = clean
        valid = valid_pixels(picture, after, window)
        if picture.nodata is not None and valid is not None:
            # A pixel that landed on the nodata value would become a hole.
            landed = ~valid & (after != before)
            after[landed] = _one_step_towards(after[landed], before[landed])
        self._result[window] = after


def _one_step_towards(values: HostArray, goals: HostArray) -> HostArray:
    if values.dtype.kind == "f":
        return np.nextafter(values, goals)
    return np.where(goals > values, values + 1, values - 1)


def _described(picture: Picture) -> str:
    """What a picture was taken to be, for the user to check."""
    facts = [f"{'x'.join(map(str, picture.data.shape))} {picture.data.dtype.name}", f"axes {picture.axes}"]
    if spacing := axis_arguments(picture)["spacing"]:
        distances = "/".join(f"{distance:.4g}" for distance in spacing)
        facts.append(f"spacing {distances} {picture.unit}".strip())
    if picture.nodata is not None:
        facts.append(f"nodata {picture.nodata}")
    if picture.alpha:
        facts.append("alpha kept")
    if picture.bits == 1:
        facts.append("bilevel, so left as it is")
    return ", ".join(facts)


def denoise_file(
    source: files.PathLike,
    target: files.PathLike,
    method: str = "auto",
    *,
    axes: str | None = None,
    nodata: float | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
    overwrite: bool = False,
    **arguments: Any,
) -> Report:
    """Denoise one file into another, as the command does, keeping its metadata.

    Parameters
    ----------
    source, target : path
        The target's suffix names its format; without a known one it gets the source's.
    method : str
        One of `methods`, or "auto".
    axes, nodata : optional
        Override what the file says; see `Picture`.
    memory : int or str, optional
        A bound such as "1G". Larger TIFF, .npy and Zarr images are streamed by tiles.
    max_pixels : int, optional
        Refuse a larger image.
    overwrite : bool
        Replace the target if it exists.
    **arguments
        For `denoise`: `sigma`, `strength`, `noise`, `spacing`, `device`, `engine` and method options.

    Returns
    -------
    Report
    """
    if refused := arguments.keys() & {"channel_axis", "batch_axis", "mask", "dtype"}:
        raise TypeError(f"denoise_file takes no {refused.pop()}; use axes and nodata, or read, denoise and write")
    job = Job(
        Path(source),
        Path(target),
        format=format_by_name(Path(target)),
        overwrite=overwrite,
        memory=parse_memory(memory),
        max_pixels=max_pixels,
        overrides=Overrides(axes=axes, nodata=nodata, spacing=arguments.pop("spacing", None)),
        arguments={"method": method, **arguments},
    )
    job.read()
    job.compute()
    return job.write()

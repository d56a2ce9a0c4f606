"""Denoising one file into another, in three stages that a batch can overlap: read, compute, write."""

import math
import os
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from ..api import Explanation
from ..backend.layout import Layout
from ..backend.namespace import Array
from ..pipeline.request import Request
from ..scale.streaming import denoise_streaming
from . import files
from .atomic import atomic, check_free
from .disk import DiskArray
from .picture import FileError, Limits, Picture

_LOADED_SHARE = 1 / 16  # of the memory, for an image held whole; a batch has five such in flight
_WORK_SHARE = 0.7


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
    lost : str
        Metadata that the output's format cannot hold; empty if there is none.
    """

    understood: str
    explanation: Explanation
    seconds: float
    lost: str = ""


def parse_memory(memory: Any) -> float:
    """Bytes, from a number or from text such as "512M". None is half of what this process may use."""
    if memory is None:
        return _usable_memory() / 2
    if not isinstance(memory, str):
        return _checks.number("memory", memory, above=0)
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([KMGT]?)I?B?", memory.strip().upper())
    if not match or not float(match[1]):
        raise ValueError(f"memory must be a size such as 512M or 2G, got {memory!r}")
    return float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")


def _usable_memory() -> float:
    if sys.platform == "win32":
        return 2.0**33
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and container.read_text().strip().isdecimal():
        limits.append(int(container.read_text()))
    return min(limit for limit in limits if limit > 0)


@dataclass
class Job:
    source: Path
    target: Path
    format: str | None = None  # None keeps the source's
    overwrite: bool = False
    memory: float = math.inf
    max_pixels: int | None = None
    scheduler: Any = None  # a Dask client
    reading: dict[str, Any] = field(default_factory=dict)  # overrides what the file says
    arguments: dict[str, Any] = field(default_factory=dict)  # for denoise
    seconds: float = 0.0

    def read(self) -> None:
        began = time.perf_counter()
        if self.target.exists() and self.source.exists() and self.target.samefile(self.source):
            raise FileError(f"{self.target} is the input itself; choose another output")
        check_free(self.target, self.overwrite)
        folder = next(parent for parent in self.target.absolute().parents if parent.is_dir())
        self.limits = Limits(self.max_pixels, self.memory * _LOADED_SHARE, folder)
        self.source_format, self.opened = files.open_file(self.source, self.limits)
        self.format = self.format or self.source_format
        if self.format != self.source_format and len(self.opened.pictures) > 1:
            raise FileError(
                f"{self.source} holds {len(self.opened.pictures)} images, so only its own format can take them"
            )
        self.pictures = [_overridden(picture, **self.reading) for picture in self.opened.pictures]
        self.seconds += time.perf_counter() - began

    def compute(self, progress: Callable[[float], None] = lambda share: None) -> None:
        began, count = time.perf_counter(), len(self.pictures)
        done = [self._denoised(picture, lambda share: progress(share / count)) for picture in self.pictures]
        self.results, self.explanation = [result for result, _ in done], done[0][1]
        self.seconds += time.perf_counter() - began

    def write(self) -> Report:
        began, same_format = time.perf_counter(), self.format == self.source_format
        with atomic(self.target, self.overwrite) as draft:
            if same_format:
                with files.blaming(self.target, "write"):
                    self.opened.rewrite(draft, self.results)
            else:
                files.write_new(self.target, draft, str(self.format), replace(self.pictures[0], data=self.results[0]))
        seconds = self.seconds + time.perf_counter() - began
        understood = "; ".join(map(_understood, self.pictures[:3])) + "; ..." * (len(self.pictures) > 3)
        return Report(understood, self.explanation, seconds, "" if same_format else self.opened.special)

    def _denoised(self, picture: Picture, progress: Callable[[float], None]) -> tuple[Array, Explanation]:
        data, view = picture.data, _Intensities(picture)
        arguments = picture._layout | self.arguments
        if arguments.get("sigma") is not None:
            arguments["sigma"] = np.divide(arguments["sigma"], abs(picture.scaling[0]))
        if picture.bits == 1:  # smoothing and rounding would only wipe out halftones
            arguments["strength"] = 0
        on_disk = not isinstance(data, np.ndarray)
        view.result = DiskArray.scratch(self.limits.scratch, data.shape, data.dtype) if on_disk else np.empty_like(data)
        layout = Layout.of(tuple(view.shape), arguments.pop("channel_axis"), arguments.pop("batch_axis"))
        request = Request.checked(layout, np.dtype(data.dtype), **arguments)
        plan = denoise_streaming(request, view.read, view.write, self.memory * _WORK_SHARE, progress, self.scheduler)
        return view.result, Explanation._of(plan)


class _Intensities:
    """A picture without its alpha, for reading; writing puts the alpha back."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self.shape = picture, list(picture.data.shape)
        self.result: Array = None
        self.channels: tuple[Any, ...] = (...,)
        if picture.alpha:
            axis = picture.axes.index("C")
            kept = [c for c in range(self.shape[axis]) if c not in picture.alpha]
            self.shape[axis], self.channels = len(kept), (slice(None),) * axis + (kept,)

    def _with_alpha(self, window: tuple[slice, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(None) if letter == "C" else part for letter, part in zip(self.picture.axes, window, strict=True)
        )

    def read(self, window: tuple[slice, ...]) -> tuple[Array, Array]:
        window = self._with_alpha(window)
        values = self.picture.data[window]
        valid = self.picture._valid(values, window)
        return values[self.channels], None if valid is None else valid[self.channels]

    def write(self, window: tuple[slice, ...], clean: Array) -> None:
        picture, window = self.picture, self._with_alpha(window)
        if picture.alpha or picture.nodata is not None:
            before = picture.data[window]
            after = before.copy()
            after[self.channels] = clean
            if picture.nodata is not None:  # a pixel that landed on the nodata value would become a hole
                landed = ~picture._valid(after, window) & (after != before)
                old, new = before[landed], after[landed]
                after[landed] = (
                    np.nextafter(new, old) if after.dtype.kind == "f" else np.where(old > new, new + 1, new - 1)
                )
            clean = after
        self.result[window] = clean


def _overridden(picture: Picture, axes: str | None = None, nodata: float | None = None, spacing: Any = None) -> Picture:
    if axes is not None:
        axes = axes.upper().replace("S", "C")
        if len(axes) != picture.data.ndim or not axes.isalpha() or any(axes.count(letter) > 1 for letter in "XYZC"):
            raise ValueError(
                f"axes must have a letter for each axis of shape {picture.data.shape}, "
                f"such as {picture.axes}, got {axes!r}"
            )
        picture = replace(picture, axes=axes, alpha=picture.alpha if axes.find("C") == picture.axes.find("C") else ())
    if spacing is not None:
        letters = [letter for letter in picture.axes if letter in "XYZ"]
        distances = Layout.of((1,) * len(letters), None).spacing(spacing)
        picture = replace(picture, spacing=dict(zip(letters, distances, strict=False)))
    return picture if nodata is None else replace(picture, nodata=nodata)


def _understood(picture: Picture) -> str:
    facts = [f"{'x'.join(map(str, picture.data.shape))} {picture.data.dtype.name}", f"axes {picture.axes}"]
    if spacing := picture._layout["spacing"]:
        facts.append(f"spacing {'/'.join(f'{h:.4g}' for h in spacing)} {picture.unit}".strip())
    if picture.nodata is not None:
        facts.append(f"nodata {picture.nodata}")
    return ", ".join(facts + ["alpha kept"] * bool(picture.alpha) + ["bilevel, so left as it is"] * (picture.bits == 1))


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
    axes, nodata : optional
        Override what the file says; see `Picture`.
    memory : int or str, optional
        A bound such as "1G". Larger TIFF, .npy and Zarr images are streamed by tiles.
    max_pixels : int, optional
        Refuse a larger image.
    overwrite : bool
    **arguments
        For `denoise`: `sigma`, `strength`, `noise`, `spacing`, `device`, `engine` and method options.
    """
    if refused := arguments.keys() & {"channel_axis", "batch_axis", "mask", "dtype"}:
        raise TypeError(f"denoise_file takes no {refused.pop()}; use axes and nodata, or read, denoise and write")
    job = Job(
        Path(source),
        Path(target),
        files.suffix_of(Path(target))[0],
        overwrite,
        parse_memory(memory),
        max_pixels,
        reading={"axes": axes, "nodata": nodata, "spacing": arguments.pop("spacing", None)},
        arguments={"method": method, **arguments},
    )
    job.read()
    job.compute()
    return job.write()

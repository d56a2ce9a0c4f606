"""Denoising one file into another, in three stages that a batch can overlap: read, compute, write."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..pipeline.explanation import Explanation
from ..scale.budget import parse_memory
from . import files
from .atomic import check_free
from .denoising import LOADED_SHARE, Overrides, Settings, described
from .disk import Stored
from .format import Format, Options
from .formats import format_by_name
from .inventory import in_words
from .opening import OpenFile
from .picture import FileError, Picture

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
        The parts of the input that the output does not keep as they were; empty if there are none.
    notes : tuple of str
        Whatever else there is to know, such as which images were left as they are.
    """

    understood: str
    explanation: Explanation
    seconds: float
    lost: str = ""
    notes: tuple[str, ...] = ()


@dataclass
class Job:
    """One file's way to its output. Call `read`, `compute` and `write`, in that order."""

    source: Path
    target: Path
    format: Format | None = None  # None keeps the source's
    overwrite: bool = False
    options: Options = field(default_factory=Options)
    settings: Settings = field(default_factory=Settings)

    pictures: list[Picture] = field(default_factory=list, init=False)
    results: list[Stored] = field(default_factory=list, init=False)
    seconds: float = field(default=0.0, init=False)
    _left: dict[int, str] = field(default_factory=dict, init=False)

    def read(self) -> None:
        """Open the source. A large image stays on disk."""
        with self._timed():
            self._scratch = next(parent for parent in self.target.absolute().parents if parent.is_dir())
            most_loaded = self.settings.memory * LOADED_SHARE
            options = replace(
                self.options, most_loaded=most_loaded, scratch=self._scratch, history=self.settings.history
            )
            self.pictures = [self.settings.overrides.applied_to(picture) for picture in self._open(options)]

    def compute(self, progress: Callable[[float], None] = lambda share: None) -> None:
        """Denoise every picture. `progress` is told each finished share of the file."""
        with self._timed():
            count = len(self.pictures)
            done = {
                index: self.settings.denoised(picture, self._scratch, lambda share: progress(share / count))
                for index, picture in enumerate(self.pictures)
                if index not in self._left
            }
            done |= {index: self.settings.left_alone(self.pictures[index]) for index in self._left}
            progress(len(self._left) / count)
            self.results = [done[index].values for index in range(count)]
            self._explanation = next(iter(done.values())).explanation

    def write(self) -> Report:
        """Write the target, whole or not at all."""
        results = [with_values(picture, values) for picture, values in zip(self.pictures, self.results, strict=True)]
        with self._timed():
            lost, notes = self._save(results)
        shown = self.pictures[:_MOST_DESCRIBED_PICTURES]
        understood = [described(picture, self._left.get(index)) for index, picture in enumerate(shown)]
        if len(self.pictures) > len(shown):
            understood.append("...")
        if self._left:
            notes = (*notes, f"not denoised, being {in_words(list(self._left.values()))}")
        return Report("; ".join(understood), self._explanation, self.seconds, in_words(lost), notes)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began

    def _open(self, options: Options) -> list[Picture]:
        if self.target.exists() and self.source.exists() and self.target.samefile(self.source):
            raise FileError(f"{self.target} is the input itself; choose another output")
        check_free(self.target, self.overwrite)
        self._file = OpenFile.of(self.source, options)
        pictures = self._file.opened.pictures
        self._left = dict(self._file.opened.left)
        self._other_format = self._file.other_format_for(self.target, self.format)
        if self._other_format and len(pictures) > 1:
            raise FileError(f"{self.source} holds {len(pictures)} images, so only its own format can take them")
        self._check_dtype(self._other_format or self._file.format)
        return pictures

    def _check_dtype(self, target_format: Format) -> None:
        dtype = self.settings.arguments.get("dtype")
        if dtype is not None and np.dtype(dtype).kind == "f" and "floats" not in target_format.holds:
            raise FileError(f"{target_format.title} cannot hold {np.dtype(dtype).name}; write TIFF instead")

    def _save(self, results: list[Picture]) -> tuple[list[str], tuple[str, ...]]:
        """Returns the parts that are not kept, and any notes."""
        if self._other_format:
            lost = self._file.convert(self.target, self._other_format, results[0], self.overwrite)
        else:
            lost = self._file.rewrite(self.target, results, self.overwrite)
        return lost, self._file.opened.notes


def with_values(picture: Picture, values: Stored) -> Picture:
    """The picture with other values, which may be of another type."""
    if values.dtype.name == picture.data.dtype.name:
        return replace(picture, data=values)
    return replace(picture, data=values, bits=None)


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
    dataset: str | None = None,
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
        A bound such as "1G". Larger images are streamed by tiles, in the formats that allow it.
    max_pixels : int, optional
        Refuse a larger image.
    overwrite : bool
        Replace the target if it exists.
    dataset : str, optional
        Which array of an HDF5 file or a Zarr group, if it holds several images.
    **arguments
        For `denoise`: `sigma`, `strength`, `noise`, `spacing`, `dtype`, `device`, `engine` and method options.
        The default method takes a T axis as time. `time_axis` asks that of any method, or with None of none.

    Returns
    -------
    Report
        Its `lost` and `notes` say what did not come back as it was.
    """
    if refused := arguments.keys() & {"channel_axis", "batch_axis", "mask"}:
        raise TypeError(f"denoise_file takes no {refused.pop()}; use axes and nodata, or read, denoise and write")
    overrides = Overrides(axes=axes, nodata=nodata, spacing=arguments.pop("spacing", None))
    job = Job(
        Path(source),
        Path(target),
        format=format_by_name(Path(target)),
        overwrite=overwrite,
        options=Options(max_pixels, dataset=dataset),
        settings=Settings(parse_memory(memory), overrides=overrides, arguments={"method": method, **arguments}),
    )
    job.read()
    job.compute()
    return job.write()

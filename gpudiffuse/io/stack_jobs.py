"""Denoising the slices of a stack together, into slices again or into one file."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..backend.arrays import HostArray
from .atomic import OutputExists, check_free
from .format import Options
from .formats import format_by_content
from .jobs import Job, with_values
from .opening import create
from .picture import FileError, Picture, valid_pixels
from .stacks import Stack, load_stack, open_slice


@dataclass
class StackJob(Job):
    """With no `slice_targets`, the whole stack is written to `target`."""

    stack: Stack = field(default_factory=lambda: Stack(()))
    slice_targets: tuple[Path, ...] = ()

    def _open(self, options: Options) -> list[Picture]:
        if not self.slice_targets:
            check_free(self.target, self.overwrite)
        self._options = options
        self._whole = load_stack(self.stack, options)
        for path in self.stack.paths:
            if target_format := self.format or format_by_content(path):
                self._check_dtype(target_format)
        return [self._whole]

    def _save(self, results: list[Picture]) -> tuple[list[str], tuple[str, ...]]:
        [result] = results
        if not self.slice_targets:
            if self.format is None:
                raise FileError(f"the name {self.target} does not say which format the stack should get")
            lost = open_slice(self.stack.paths[0], self._options).inventory.not_carried()
            return lost + create(self.target, self.format, result, self.overwrite), self.stack.notes
        lost = []
        for index, (source, target) in enumerate(zip(self.stack.paths, self.slice_targets, strict=True)):
            if self.overwrite or not os.path.lexists(target):  # a run that was cut off has written some
                try:
                    lost += self._save_slice(source, target, result.data[index : index + 1][0])
                except OutputExists:
                    continue
        return lost, self.stack.notes

    def _save_slice(self, source: Path, target: Path, values: HostArray) -> list[str]:
        file = open_slice(source, self._options)
        [picture] = file.opened.pictures
        if (picture.scaling, picture.data.dtype.name) != (self._whole.scaling, self._whole.data.dtype.name):
            values = _as_stored(values, picture, self.settings.arguments.get("dtype") or picture.data.dtype)
        result = with_values(picture, values)
        if self.results[0] is self._whole.data:
            result = replace(result, data=picture.data)
        if other_format := file.other_format_for(target, self.format):
            return file.convert(target, other_format, result, self.overwrite)
        return file.rewrite(target, [result], self.overwrite)


def _as_stored(physical: HostArray, like: Picture, dtype: np.dtype[np.generic] | str) -> HostArray:
    """Physical values in a slice's own scaling. Its holes keep their values."""
    slope, intercept = like.scaling
    values = (physical.astype(np.float64) - intercept) / slope
    if np.dtype(dtype).kind != "f":
        values = values.round().clip(like.data.min(), like.data.max())  # its scaling may allow no more
    valid = valid_pixels(like, like.data, ...)
    return np.where(True if valid is None else valid, values, like.data).astype(dtype)

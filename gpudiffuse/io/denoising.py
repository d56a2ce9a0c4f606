"""Denoises one picture of a file, in memory or from disk to disk."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import __version__, _checks
from ..backend.arrays import HostArray, Window
from ..backend.layout import Layout, checked_spacing
from ..denoisers import registry
from ..noise.estimate import estimate_of
from ..noise.model import NoiseModel
from ..pipeline.explanation import Explanation, explanation_of
from ..pipeline.request import Request
from ..scale.streaming import denoise_streaming
from .disk import DiskArray, Stored
from .fourth_axis import is_better_as_channels
from .picture import Picture, axis_arguments, time_is_in_doubt, valid_pixels, with_time_in_doubt

# Shares of the memory budget: for an image held whole, of which a batch has five in flight, and for the work.
LOADED_SHARE = 1 / 16
_WORK_SHARE = 0.7
_MOST_ROUNDING = 0.05  # of a stored step, in a physical value that was typed
_MOST_LISTED_VALUES = 8
_NOT_OF_THE_RESULT = ("device", "engine")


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
            picture = replace(picture, nodata=_as_stored(self.nodata, picture))
        return picture


def _with_axes(picture: Picture, axes: str) -> Picture:
    axes = axes.upper().replace("S", "C")
    if len(axes) != picture.data.ndim or not axes.isalpha() or any(axes.count(letter) > 1 for letter in "XYZC"):
        raise ValueError(
            f"axes must have a letter for each axis of shape {picture.data.shape}, such as {picture.axes}, got {axes!r}"
        )
    if axes.find("C") != picture.axes.find("C"):  # alpha was one of the old channels
        picture = replace(picture, alpha=())
    return with_time_in_doubt(replace(picture, axes=axes), False)


def _as_stored(nodata: float, picture: Picture) -> float:
    """A physical value as it is stored. One that no stored value gives is taken to be stored already."""
    if picture.scaling == (1.0, 0.0) or not math.isfinite(nodata):
        return nodata
    slope, intercept = picture.scaling
    stored = (nodata - intercept) / slope
    if picture.data.dtype.kind == "f":
        return stored
    limits = np.iinfo(picture.data.dtype)
    if limits.min <= round(stored) <= limits.max and abs(stored - round(stored)) < _MOST_ROUNDING:
        return round(stored)
    return nodata


class Denoised(NamedTuple):
    values: Stored
    explanation: Explanation


@dataclass(frozen=True)
class Settings:
    """How the pictures of a job are denoised."""

    memory: float = math.inf
    scheduler: Any = None  # a Dask client
    overrides: Overrides = field(default_factory=Overrides)
    arguments: dict[str, Any] = field(default_factory=dict)  # for denoise

    @property
    def history(self) -> str:
        """What was done, for formats that record it."""
        given = {name: value for name, value in self.arguments.items() if name not in _NOT_OF_THE_RESULT}
        given |= vars(self.overrides)
        words = [f"{name}={_brief(value)}" for name, value in given.items() if value is not None]
        return f"denoised by gpudiffuse {__version__}: {', '.join(words)}"

    def left_alone(self, picture: Picture) -> Denoised:
        """The result for a picture that is not to be denoised."""
        noise = estimate_of(NoiseModel.white(np.zeros(1)))
        method = registry.find(self.arguments.get("method", "auto")).name
        return Denoised(picture.data, Explanation(method, noise, options={}, detail="nothing to smooth"))

    def denoised(self, picture: Picture, scratch: Path, progress: Callable[[float], None]) -> Denoised:
        """Denoise a picture. If no pixel can change, the values are its own `data`."""
        data = picture.data
        arguments = self.arguments | self._axes_of(picture)
        if arguments.get("sigma") is not None:  # it is given in physical units
            arguments["sigma"] = np.divide(arguments["sigma"], abs(picture.scaling[0]))
        view = _Intensities(picture)
        layout = Layout.of(view.shape, *(arguments.pop(f"{role}_axis") for role in ("channel", "batch", "time")))
        request = Request.checked(layout, np.dtype(data.dtype), **arguments)
        result: HostArray | DiskArray
        if isinstance(data, np.ndarray):
            result = np.empty_like(data, request.dtype)
        else:
            result = DiskArray.scratch(scratch, data.shape, request.dtype)
        write = functools.partial(view.write, result)
        memory = self.memory * _WORK_SHARE
        plan = denoise_streaming(request, view.read, write, memory=memory, progress=progress, client=self.scheduler)
        is_unchanged = not request.settings.strength and request.dtype.name == data.dtype.name
        explanation = explanation_of(plan)
        if layout.channel and "C" not in picture.axes:
            explanation = replace(explanation, detail=f"{explanation.detail}, with its volumes as channels")
        return Denoised(data if is_unchanged else result, explanation)

    def _axes_of(self, picture: Picture) -> dict[str, Any]:
        """The arguments that give each axis its role. A T axis is time if the user or the method says so."""
        axes = axis_arguments(picture)
        axes["time_axis"] = None
        method = registry.find(self.arguments.get("method", "auto"))
        if "time_axis" in self.arguments:
            time = self.arguments["time_axis"]
            if time is None:
                return axes
            time = _checked_time_axis(time, picture)
        elif method.uses_time_of_files and picture.axes.count("T") == 1:
            time = picture.axes.index("T")
            if self._prefers_channels(picture):
                return axes | {"channel_axis": time, "batch_axis": None}
        else:
            return axes
        return axes | {"time_axis": time, "batch_axis": tuple(axis for axis in axes["batch_axis"] if axis != time)}

    def _prefers_channels(self, picture: Picture) -> bool:
        given = self.arguments
        # These describe the noise of one channel.
        is_for_one_channel = np.size(given.get("sigma", 0)) > 1 or not isinstance(given.get("noise", "auto"), str)
        if not time_is_in_doubt(picture) or is_for_one_channel or given.get("strength") == 0:
            return False
        return is_better_as_channels(picture, **{name: given[name] for name in _NOT_OF_THE_RESULT if name in given})


def _checked_time_axis(time_axis: Any, picture: Picture) -> int:
    count = len(picture.axes)
    index = _checks.integer("time_axis", time_axis, at_least=None)
    if not -count <= index < count or picture.axes[index] in "XYZC":
        raise ValueError(
            f"time_axis {time_axis} is no series of the axes {picture.axes}; name the axes, with a T for time"
        )
    return index % count


def _brief(value: Any) -> str:
    if np.size(value) > _MOST_LISTED_VALUES:
        return "an array"
    return str(value)


class _Intensities:
    """A picture without its alpha, for reading. Writing to its result puts the alpha back."""

    def __init__(self, picture: Picture) -> None:
        self._picture = picture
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

    def write(self, result: HostArray | DiskArray, window: Window, clean: HostArray) -> None:
        picture = self._picture
        window = self._with_all_channels(window)
        if not picture.alpha and picture.nodata is None:
            result[window] = clean
            return
        before = picture.data[window].astype(result.dtype)
        after = before.copy()
        after[self._without_alpha] = clean
        valid = valid_pixels(picture, after, window)
        if picture.nodata is not None and valid is not None:
            # A pixel that landed on the nodata value would become a hole.
            landed = ~valid & (after != before)
            after[landed] = _one_step_towards(after[landed], before[landed])
        result[window] = after


def _one_step_towards(values: HostArray, goals: HostArray) -> HostArray:
    if values.dtype.kind == "f":
        return np.nextafter(values, goals)
    return np.where(goals > values, values + 1, values - 1)


def described(picture: Picture, left_as: str | None = None) -> str:
    """What a picture was taken to be, for the user to check."""
    facts = [f"{'x'.join(map(str, picture.data.shape))} {picture.data.dtype.name}", f"axes {picture.axes}"]
    if spacing := axis_arguments(picture)["spacing"]:
        distances = "/".join(f"{distance:.4g}" for distance in spacing)
        facts.append(f"spacing {distances} {picture.unit}".strip())
    if picture.nodata is not None:
        facts.append(f"nodata {picture.nodata}")
    if picture.alpha:
        facts.append("alpha kept")
    if picture.scaling != (1.0, 0.0):
        slope, intercept = picture.scaling
        facts.append(
            f"physical values are stored ones x {slope:g} + {intercept:g}; --sigma and --nodata take physical units, "
            "and this line gives stored ones"
        )
    if left_as:
        facts.append(f"{left_as}, so left as it is")
    return ", ".join(facts)

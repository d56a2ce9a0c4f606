"""The plugin's three jobs, which run off the user interface's thread: find the noise, preview, and run."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import api
from ..backend.arrays import HostArray, Window
from ..pipeline.explanation import Explanation
from ..scale.tiles import relative_to
from .choices import Choices

Progress = Callable[[float], None]

# What a preview reads around what it shows, by the axis's letter. The run looks a little further.
_MARGINS = {"Y": 48, "X": 48, "Z": 6, "T": 4, "Q": 0}
_ALIGNMENT = 16  # as that of the sensor's cells


def _without_alpha(data: Any, choices: Choices) -> Any:
    return data[..., :-1] if choices.has_alpha else data


def _sliceable(data: Any) -> Any:
    """NumPy arrays as they are, and anything on disk as a Dask array."""
    if isinstance(data, np.ndarray):
        return data
    import dask.array as da

    return data if isinstance(data, da.Array) else da.from_array(data)


def image_at(choices: Choices, shown: Window) -> Window:
    """The whole image or volume that a window's first frame belongs to."""
    return tuple(
        slice(part.start, part.start + 1) if letter in "TQ" else slice(0, length)
        for letter, part, length in zip(choices.axes, shown, choices.shape, strict=True)
    )


def explain(data: Any, choices: Choices, image: Window) -> Explanation:
    """What a run would find in one image, whatever part of it is in view."""
    one = _without_alpha(_sliceable(data)[image], choices)
    kept = [axis for axis, letter in enumerate(choices.axes) if letter not in "TQ"]
    alone = Choices(
        "".join(choices.axes[axis] for axis in kept),
        tuple(choices.shape[axis] for axis in kept),
        tuple(choices.scale[axis] for axis in kept if axis < len(choices.scale)),
        method=choices.method,
        noise=choices.noise,
        sigma=choices.sigma,
    )
    return api.explain(one.reshape([one.shape[axis] for axis in kept]), **alone.arguments())


def preview(data: Any, choices: Choices, found: Explanation, shown: Window, progress: Progress) -> dict[str, HostArray]:
    """The input, the result and the residual in a window, with the noise and the options of the whole image."""
    held = []
    for letter, part, length in zip(choices.axes, shown, choices.shape, strict=True):
        margin = _MARGINS.get(letter, length)
        start = max(0, part.start - margin)
        if letter in "YX":
            start -= start % _ALIGNMENT
        held.append(slice(start, min(length, part.stop + margin)))
    noisy = np.asarray(data[tuple(held)])
    arguments = choices.arguments() | found.options
    if choices.sigma is None and choices.noise != "impulse":
        arguments["noise"] = found.noise
    result = noisy.copy()
    _without_alpha(result, choices)[...] = api.denoise(_without_alpha(noisy, choices), progress=progress, **arguments)
    core = relative_to(shown, held)
    return {"input": noisy[core], "result": result[core], "residual": residual(noisy[core], result[core], choices)}


def residual(noisy: Any, result: Any, choices: Choices) -> Any:
    """What was removed. That of an RGB layer is the mean over its colours, since it is shown in grey."""
    precision = np.promote_types(result.dtype, np.float32)
    removed = _without_alpha(noisy, choices).astype(precision) - _without_alpha(result, choices)
    return removed.mean(axis=-1) if len(choices.scale) < len(choices.shape) else removed


def run(data: Any, choices: Choices, progress: Progress) -> HostArray:
    """Denoise a whole layer. What was on disk goes to a temporary file, which lasts as long as the result."""
    data = _sliceable(data)
    if isinstance(data, np.ndarray):
        result = api.denoise(_without_alpha(data, choices), progress=progress, **choices.arguments())
        return np.concatenate([result, data[..., -1:]], axis=-1) if choices.has_alpha else result
    import dask.array as da

    lazy = api.denoise(_without_alpha(data, choices), **choices.arguments())
    if choices.has_alpha:
        lazy = da.concatenate([lazy, data[..., -1:]], axis=-1)
    with tempfile.TemporaryFile() as file:
        stored = np.memmap(file, lazy.dtype, "w+", shape=lazy.shape)

    def after_task(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        left = sum(len(state[name]) for name in ("ready", "waiting", "running"))
        progress(len(state["finished"]) / (len(state["finished"]) + left))

    da.store(lazy, stored, lock=False, scheduler="threads", callbacks=[(None, None, None, after_task, None)])
    return stored


def levels_like(result: HostArray, shapes: Sequence[Sequence[int]]) -> list[HostArray]:
    """Coarser levels for display, as views. Once the noise is gone, taking every few pixels will do."""
    levels = []
    for shape in shapes:
        steps = (round(full / length) for full, length in zip(result.shape, shape, strict=True))
        levels.append(result[tuple(slice(None, None, step) for step in steps)])
    return levels


def for_noise(choices: Choices) -> Choices:
    """The choices that decide what is found."""
    return replace(choices, strength=1.0)

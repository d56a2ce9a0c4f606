"""Samples that stay on their image's GPU, and measurements of them that take a whole batch at once.

The noise is decided image by image and channel by channel, on the host. But what those decisions rest on
is measured for all images when the first asks, and only the few numbers that result are copied.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import namespace, to_host

_Kind = TypeVar("_Kind", bound="Sampled")
_Options = ParamSpec("_Options")


class Sampled:
    """Arrays whose leading axes are those of some planes, such as (image, channel). Indexing copies nothing."""

    def __init__(self, shape: tuple[int, ...], arrays: dict[str, Any]) -> None:
        self._planes = np.arange(math.prod(shape)).reshape(shape)  # numbered among those of the whole
        self._whole: Self | None = None
        self._arrays = arrays
        self._measured: dict[Hashable, HostArray] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self._planes.shape

    @property
    def origin(self) -> Self:
        """All the planes that these were indexed from."""
        return self._whole or self

    def __getitem__(self, key: Any) -> Self:
        """Index the leading axes."""
        return self._part(np.asarray(self._planes[key]))

    def _part(self, planes: HostArray) -> Self:
        part = object.__new__(type(self))
        vars(part).update(vars(self))
        part._whole = self.origin
        part._planes = planes
        part._arrays = {}
        return part

    def _array(self, name: str) -> Any:
        if self._whole is not None and name not in self._arrays:
            self._arrays[name] = _of_planes(self._whole._arrays[name], len(self._whole.shape), self._planes)
        return self._arrays[name]

    def of_each_plane(self, measure: Callable[..., Array], *options: Hashable) -> HostArray:
        """A measurement whose result has the leading axes."""
        whole = self.origin
        result = whole._once((measure, options), lambda: measure(whole, *options))
        return np.array(_of_planes(result, len(whole.shape), self._planes))

    def of_each_image(self, measure: Callable[..., Array], *options: Hashable) -> HostArray:
        """A measurement that takes (image, channel) and gives (image, ...). Here, channels are the last axis."""
        whole = self.origin
        images, channels = np.divmod(self._planes, whole.shape[-1])
        chosen = channels.reshape(-1, channels.shape[-1])[0]
        of_all_images = whole._part(whole._planes.reshape(-1, whole.shape[-1])[:, chosen])
        result = whole._once((measure, options, chosen.tobytes()), lambda: measure(of_all_images, *options))
        return result[images[..., 0], ...]

    def _once(self, key: Hashable, measure: Callable[[], Array]) -> HostArray:
        if key not in self._measured:
            with np.errstate(all="ignore"):  # some planes have nothing to measure, and are never asked about
                self._measured[key] = to_host(measure())
        return self._measured[key]


def _of_planes(array: Any, leading_axes: int, planes: HostArray) -> Any:
    if array is None:
        return None
    xp = namespace(array)
    rest = array.shape[leading_axes:]
    if planes.size == math.prod(array.shape[:leading_axes]) == 1:
        return xp.reshape(array, (*planes.shape, *rest))
    flat = xp.reshape(array, (math.prod(array.shape[:leading_axes]), *rest))
    numbers = planes.ravel()
    if len(numbers) == 1 or (len(numbers) and (numbers[1:] - numbers[:-1] == 1).all()):
        taken = flat[int(numbers[0]) : int(numbers[-1]) + 1, ...]
    else:
        taken = xp.take(flat, xp.asarray(numbers, device=array.device), axis=0)
    return xp.reshape(taken, (*planes.shape, *rest))


def per_plane(
    measure: Callable[Concatenate[_Kind, _Options], Array],
) -> Callable[Concatenate[_Kind, _Options], HostArray]:
    """Decorates a function that `Sampled.of_each_plane` is to run. Its options are given by position."""

    @functools.wraps(measure)
    def measured(sampled: _Kind, /, *options: _Options.args, **_: _Options.kwargs) -> HostArray:
        return sampled.of_each_plane(measure, *options, **_)

    return measured


def per_image(
    measure: Callable[Concatenate[_Kind, _Options], Array],
) -> Callable[Concatenate[_Kind, _Options], HostArray]:
    """Decorates a function that `Sampled.of_each_image` is to run. Its options are given by position."""

    @functools.wraps(measure)
    def measured(sampled: _Kind, /, *options: _Options.args, **_: _Options.kwargs) -> HostArray:
        return sampled.of_each_image(measure, *options, **_)

    return measured

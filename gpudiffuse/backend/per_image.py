"""Arguments that differ between the images of a batch, which CUDA still runs in one launch."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, HostArray

_Value = TypeVar("_Value")


class Numbers(np.ndarray):
    """One number for each image, where a kernel takes a number or a constant field. Arithmetic keeps the type."""

    @classmethod
    def of(cls, values: Any) -> Any:
        """The numbers, or a plain float if they are all the same."""
        array = np.asarray(values, float)
        if (array == array.flat[0]).all():
            return float(array.flat[0])
        return array.view(cls)


@dataclass(frozen=True)
class Rows:
    """An array with a first axis of images, where a kernel takes a pointer."""

    array: Array


def stacked(variants: Sequence[_Value], variant_of_image: HostArray) -> _Value:
    """One of some nested dataclasses that differ only in their floats, with `Numbers` in place of those."""
    first = variants[0]
    if isinstance(first, float):
        return Numbers.of(np.take(np.array(variants), variant_of_image))
    if not dataclasses.is_dataclass(first):
        return first
    joined: Any = copy.copy(first)  # each variant was checked when it was made
    for field in dataclasses.fields(first):
        values = [getattr(variant, field.name) for variant in variants]
        object.__setattr__(joined, field.name, stacked(values, variant_of_image))
    return joined

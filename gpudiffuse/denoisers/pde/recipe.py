"""`Recipe`: how one of the papers' methods puts parts together, and how it steps."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ...models.parts import Model
from ...noise.stabiliser import Zero
from ..base import Noise, Sample
from ..option import Option
from .options import COMMON_OPTIONS, MODEL_OPTIONS, STEPPER_OPTIONS


@dataclass(frozen=True)
class Recipe:
    """A function that builds a model from options, and the stepping that suits that model."""

    name: str
    # Its parameters are the model's options, and its docstring is the method's summary.
    build: Callable[..., Model]
    stepper: str
    # The number of implicit steps. An explicit stepper takes as many as its limit calls for.
    steps: int | None = None
    # More of them for chroma, which diffuses faster, and for a third axis, which ADI splits less well.
    steps_for_colour_or_volume: int | None = None
    zero: Zero = "middle"
    # False for a model that is meant for detailed images, and so must not stop short on them.
    wears_detail_away: bool = True
    # Fields of the stepper that differ from its class's defaults.
    stepping: Mapping[str, Any] = field(default_factory=dict)
    # Defaults that change in an image with stars or lamps.
    with_outliers: Mapping[str, Any] = field(default_factory=dict)
    # Finds the defaults that follow the noise itself. It is told the other values.
    from_noise: Callable[[Mapping[str, Any], Sample, Noise], dict[str, Any]] | None = None
    # Options that mean something else here than in MODEL_OPTIONS.
    special_options: tuple[Option, ...] = ()

    @property
    def model_options(self) -> tuple[Option, ...]:
        """The options that `build` takes, with the defaults in its signature."""
        known = MODEL_OPTIONS | {option.name: option for option in self.special_options}
        return tuple(replace(known[name], default=default) for name, default in parameters_of(self.build).items())

    @property
    def options(self) -> tuple[Option, ...]:
        """All options: the model's, the steppers', and those that every recipe has."""
        defaults = {"stepper": self.stepper, **self.stepping}
        others = (
            replace(option, default=defaults.get(option.name, option.default))
            for option in (*STEPPER_OPTIONS, *COMMON_OPTIONS)
        )
        return (*self.model_options, *others)


@functools.cache
def parameters_of(build: Callable[..., Model]) -> dict[str, Any]:
    """A builder's parameters, each with its default or None."""
    return {
        name: None if parameter.default is parameter.empty else parameter.default
        for name, parameter in inspect.signature(build).parameters.items()
    }

"""What the pipeline knows of a method. It never asks which one it holds.

A `Method` is a row of the registry. Shown a `Sample` of an image and its `Noise`, it makes a
`Denoiser`. The denoiser runs on a `Tile`, and says in its `Needs` how tiles must be prepared.
"""

import abc
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from ..backend.arrays import Array, HostArray
from ..backend.launcher import Launcher
from ..backend.layout import Space
from ..models.state import Statistics
from ..noise.detail import Detail
from ..noise.model import NoiseModel
from ..noise.slices import Slices
from ..noise.stabiliser import Stabiliser, Zero
from ..noise.survey import Survey
from .option import Option


@dataclass(frozen=True)
class Settings:
    """What a method is told of a call, before any pixel is read."""

    space: Space  # its finest spacing is 1
    spacing_is_stated: bool
    sigma_is_stated: bool
    channels: int
    strength: float
    engine: str
    noise_is_plain: bool  # whether the user has ruled out that the sensor is asked
    given: Mapping[str, Any]  # the options that the user gave, checked
    defaults: Mapping[str, Any]  # of all the method's options

    def option(self, name: str) -> Any:
        """An option's value: the user's, or else its default."""
        return self.given.get(name, self.defaults[name])

    def with_spacing_of(self, slices: Slices, margin: float = 1.0) -> "Settings":
        """The settings with the spacing that a volume shows, unless one was stated. `margin` widens thick slices."""
        if self.spacing_is_stated or not self.space.is_volume:
            return self
        spacing = tuple(distance * margin if distance > 1 else distance for distance in slices.spacing)
        return replace(self, space=replace(self.space, spacing=spacing))


@dataclass(frozen=True)
class Sample:
    """What a method is shown of some images that will run together."""

    survey: Survey  # of just the channels that have noise
    detail: Detail  # typical values, unless the method `follows_detail`
    slices: Slices = field(default_factory=Slices)  # measured only in a volume


@dataclass(frozen=True)
class Noise:
    """The noise in the images of a `Sample`."""

    sigmas: HostArray  # (image, channel that has noise)
    model: NoiseModel | None  # None for white, constant noise; with one, there is only one image

    def stabiliser(self, survey: Survey, strength: float, zero: Zero = "middle") -> Stabiliser:
        """The map to units of this noise times `strength`. A curve would move any zero but the middle."""
        if self.model is not None and self.model.kind == "rician" and zero != "middle":
            raise ValueError(
                "this method or border cannot remove the bias of noise='rician'; use another, such as 'tv'"
            )
        if self.model is None or zero != "middle":
            return Stabiliser.linear(survey, self.sigmas * strength, zero)
        return Stabiliser.fitted(survey, self.model, strength)


@dataclass(frozen=True)
class Needs:
    """How an image must be cut and prepared for a denoiser."""

    # How many pixels beyond a tile its result depends on, along each spatial axis.
    halo: tuple[int, ...]
    # How many floats it holds for each pixel, over all channels.
    floats_per_pixel: int
    # How many more it holds on a GPU.
    scratch_per_pixel: int = 0
    # A tile must start at a multiple of this.
    alignment: int = 1
    # How many pixels deep a hole is filled from its rim. A denoiser that heeds `Tile.valid` needs none.
    hole_fill: int = 0
    # Whether it uses a mean or a peak of the whole image, through `Tile.statistics`.
    uses_statistics: bool = False
    # Whether it can run on kernels. Array operations hold several times as much memory.
    has_kernels: bool = False


@dataclass(frozen=True)
class Tile:
    """What a denoiser runs on: some whole images, or a part of one with its halo."""

    image: Array  # (batch, component, *spatial), finite floats with unit noise; it may be overwritten
    launcher: Launcher | None  # None on the array engine
    origin: tuple[int, ...] | None = None  # where a part starts in its image
    valid: Array | None = None  # (batch, 1, *spatial), False in holes; None if there are none
    counted: Array | None = None  # likewise, False where a pixel must not enter statistics
    statistics: Statistics | None = None  # gives the whole image's, if this is only a part
    variance: Array | None = None  # (batch, 1, *spatial): the noise's at each pixel, if it is not 1 everywhere
    frame: Array | None = None  # if `image` is a mean over time, the frame itself, which still shows its noise


@dataclass(frozen=True)
class Denoiser(abc.ABC):
    """A method with everything decided, for some images that run together.

    It travels to Dask workers, so its fields must be picklable and on the host.
    """

    # The pipeline applies it before `run`, and its inverse afterwards.
    stabiliser: Stabiliser

    @property
    @abc.abstractmethod
    def needs(self) -> Needs:
        """What this denoiser needs. It is never more than its method's worst case."""

    @abc.abstractmethod
    def run(self, tile: Tile) -> Array:
        """Return the tile's image, denoised."""

    @abc.abstractmethod
    def describe(self) -> str:
        """A few words for `explain`, such as "3 steps of 0.77"."""

    @property
    def options(self) -> dict[str, Any]:
        """The values of its options, for `explain`."""
        return {}

    def select(self, rows: HostArray) -> Self:
        """The denoiser for some of its images."""
        return replace(self, stabiliser=self.stabiliser[rows])

    @property
    def kind(self) -> Hashable | None:
        """Denoisers of the same kind can be `joined`. With None, it runs alone."""
        return None

    def joined(self, denoisers: Sequence[Self]) -> Self:
        """One denoiser for the images of all these, of which this is the first. It need run only on CUDA's kernels."""
        return replace(self, stabiliser=Stabiliser.joined([denoiser.stabiliser for denoiser in denoisers]))

    def for_patches(self) -> Self:
        """The denoiser for patches from all over the image, to which no per-pixel option can apply."""
        return self


@dataclass(frozen=True)
class Method:
    """A row of the registry: one name that `denoise` takes."""

    name: str
    summary: str
    # The most that any of its denoisers can need. Dask and the memory budget ask before any pixel is read.
    needs: Callable[[Settings], Needs]
    configure: Callable[[Settings, Sample, Noise], Denoiser]
    options: tuple[Option, ...] = ()
    # Raises if options that are each sound do not go together.
    check: Callable[[Settings], None] | None = None
    # Whether `configure` reads the sample's detail, which takes time to measure.
    follows_detail: bool = False
    # Whether its denoisers follow the noise from place to place, by the sensor or by `Tile.variance`.
    is_steered: bool = False
    # Whether it takes a file's T axis as time without being asked.
    uses_time_of_files: bool = False

    @property
    def defaults(self) -> dict[str, Any]:
        """The default of each option, by name."""
        return {option.name: option.default for option in self.options}

    def options_with(self, given: Mapping[str, Any]) -> dict[str, Option]:
        """The options that apply, by name. Some apply only with a certain value of another."""
        by_name = {option.name: option for option in self.options}

        def applies(option: Option) -> bool:
            if option.only_with is None:
                return True
            other, values = option.only_with
            return by_name[other].checked(given.get(other, by_name[other].default)) in values

        return {name: option for name, option in by_name.items() if applies(option)}

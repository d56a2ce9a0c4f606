"""What the user has chosen for a layer, as arguments of `denoise`, as a line of Python, and as a command."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

SPACE = "ZYX"
COLOUR = "S"  # the last axis of an RGB layer
_LETTER_BY_LABEL = {"t": "T", "time": "T", "frame": "T", "z": "Z", "depth": "Z", "c": "C", "channel": "C", "band": "C"}
_MOST_CHANNELS = 4  # that are guessed from an axis's length alone
_RGB = 3


def guessed_axes(shape: Sequence[int], labels: Sequence[str], is_rgb: bool) -> str:
    """A letter for each axis. `labels` are those of the layer's axes, which leave out that of RGB."""
    count = len(shape) - is_rgb - 2
    letters = [_LETTER_BY_LABEL.get(str(label).lower(), "") for label in labels[:count]]
    for axis in reversed(range(count)):
        unused = [letter for letter in "ZT" if letter not in letters]
        if letters[axis]:
            continue
        if shape[axis] == 1:
            letters[axis] = "Q"
        elif shape[axis] <= _MOST_CHANNELS and not is_rgb and "C" not in letters:
            letters[axis] = "C"
        else:
            letters[axis] = next(iter(unused), "Q")
    return "".join(letters) + "YX" + COLOUR * is_rgb


@dataclass(frozen=True)
class Choices:
    """The settings of one run. The axes are the letters of the command's --axes."""

    axes: str
    shape: tuple[int, ...]
    scale: tuple[float, ...]  # for each axis but that of RGB
    method: str = "auto"
    noise: str = "auto"
    sigma: float | None = None
    strength: float = 1.0

    def __post_init__(self) -> None:
        axes = self.axes
        if len(axes) != len(self.shape) or not set(axes) <= set("TZYXCSQ"):
            raise ValueError(f"axes must be {len(self.shape)} letters among T, Z, Y, X, C, S and Q, got {axes!r}")
        if any(axes.count(letter) > 1 for letter in "TZYX") or axes.count("C") + axes.count(COLOUR) > 1:
            raise ValueError(f"only Q may stand twice in axes, and C and S are both channels; got {axes!r}")
        if not set(axes) & set(SPACE):
            raise ValueError(f"axes must have one of Z, Y and X, got {axes!r}")

    @property
    def has_alpha(self) -> bool:
        """Whether the last channel is opacity, which is passed through."""
        return self.axes.endswith(COLOUR) and self.shape[-1] > _RGB

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """None if it is even. napari's default scale says nothing, so a volume's spacing is then measured."""
        spacing = [abs(step) for letter, step in zip(self.axes, self.scale, strict=False) if letter in SPACE]
        if all(step == 1 for step in spacing):
            return None
        return tuple(spacing)

    def arguments(self) -> dict[str, Any]:
        """The keywords of `denoise`, without those that are at their defaults."""
        axes = self.axes
        batch = tuple(axis for axis, letter in enumerate(axes) if letter == "Q")
        arguments = {
            "method": None if self.method == "auto" else self.method,
            "noise": None if self.noise == "auto" else self.noise,
            "sigma": self.sigma,
            "strength": None if self.strength == 1 else self.strength,
            "time_axis": axes.index("T") if "T" in axes else None,
            "batch_axis": batch or None,
            "spacing": self.spacing,
        }
        given: dict[str, Any] = {name: value for name, value in arguments.items() if value is not None}
        if len(axes) > 2 or set(axes) & {"C", COLOUR}:
            given["channel_axis"] = next((axis for axis, letter in enumerate(axes) if letter in ("C", COLOUR)), None)
        return given

    def as_python(self, data: str) -> str:
        """The call that gives the same result. `data` is an expression for the layer's array."""
        if self.has_alpha:
            data += f"[..., :{_RGB}]"
        arguments = "".join(f", {name}={value!r}" for name, value in self.arguments().items())
        return f"clean = gpudiffuse.denoise({data}{arguments})"

    def as_command(self, source: str, target: str) -> str:
        """The command that gives the same result on the layer's file."""
        words = ["gpudiffuse", "denoise", source, "-o", target, "--axes", self.axes]
        arguments = self.arguments()
        for name in ("method", "noise", "sigma", "strength", "time_axis"):
            if name in arguments:
                words += [f"--{name.replace('_', '-')}", str(arguments[name])]
        if self.spacing:
            words += ["--spacing", ",".join(map(str, self.spacing))]
        return shlex.join(words)

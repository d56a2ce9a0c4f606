"""Tells space, time and band from the names and coordinates of an xarray object's dimensions."""

import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

# One dimension, several, none, or "auto".
Names: TypeAlias = Hashable | Sequence[Hashable] | None

_SPACE = re.compile(
    r"n?[xyz]|[xyz][_c].*|.*_[xyz]|r?(lat|lon)|latitude|longitude|rows?|cols?|columns?|easting|northing"
    r"|south_north|west_east|height|width|depth|altitude|planes?|slices?"
)
_TIME = re.compile(r"t|frames?|(.*_)?times?")
_BAND = re.compile(r"c|bands?|channels?|colou?rs?|rgba?|wavelengths?|wl|spectral|energy|polari[sz]ation")
_UNNAMED = re.compile(r"dim_\d+")
_MOST_COLOURS = 4  # as for a plain array
_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "\u00b5m": 1e-6, "\u03bcm": 1e-6, "nm": 1e-9}
_MOST_UNEVENNESS = 0.05  # of a coordinate's steps


def _as_tuple(names: Names) -> tuple[Hashable, ...]:
    if names is None:
        return ()
    if isinstance(names, tuple | list):
        return tuple(names)
    return (names,)


def _role_of(array: Any, dimension: Hashable) -> str | None:
    if dimension in array.coords:
        coordinate = array.coords[dimension]
        axis = coordinate.attrs.get("axis")
        if coordinate.dtype.kind in "mM" or axis == "T":
            return "time"
        if axis in ("X", "Y"):
            return "space"
    for role, pattern in (("time", _TIME), ("band", _BAND), ("space", _SPACE)):
        if pattern.fullmatch(str(dimension).lower()):
            return role
    return None


@dataclass(frozen=True)
class Dimensions:
    """The dimensions that have each role, in the array's order. There is at most one of time, and one of bands."""

    space: tuple[Hashable, ...]
    time: tuple[Hashable, ...]
    band: tuple[Hashable, ...]

    @staticmethod
    def check_names(array: Any, *roles: Names) -> None:
        """Refuse a name that is not a dimension, or that is given twice."""
        named = [name for names in roles if names != "auto" for name in _as_tuple(names)]
        for name in named:
            if name not in array.dims:
                raise ValueError(f"there is no dimension {name!r}; the dimensions are {tuple(array.dims)}")
            if named.count(name) > 1:
                raise ValueError(f"the dimension {name!r} can have only one role")

    @classmethod
    def of(cls, array: Any, *, space: Names, time: Names, band: Names) -> "Dimensions":
        """Take the roles that are given, and find the others among the dimensions that are left."""
        cls.check_names(array, space, time, band)
        given = {"space": space, "time": time, "band": band}
        roles: dict[Hashable, str | None] = {name: _role_of(array, name) for name in array.dims}
        unknown = [name for name, role in roles.items() if role is None]
        roles = {name: role if role and given[role] == "auto" else None for name, role in roles.items()}
        for role, names in given.items():
            if names != "auto":
                roles |= dict.fromkeys(_as_tuple(names), role)
        if space == "auto":
            roles |= _roles_of_unknown(array, roles, [name for name in unknown if roles[name] is None], band)
        found = {role: tuple(name for name in array.dims if roles[name] == role) for role in given}
        for role, most in (("space", 3), ("time", 1), ("band", 1)):
            if len(found[role]) > most:
                raise ValueError(f"at most {most} of {found[role]} can be {role}; choose with the argument {role}")
        if not found["space"]:
            raise ValueError(f"none of {array.dims} is known to be space; name them with the argument space")
        return cls(**found)

    @staticmethod
    def is_image(array: Any, space: Names) -> bool:
        """Whether a variable has two dimensions of space, or all those that are named."""
        if space != "auto":
            return set(_as_tuple(space)) <= set(array.dims)
        return [_role_of(array, name) for name in array.dims].count("space") >= 2

    def images_of(self, array: Any) -> list[Hashable]:
        """The dimensions that count images, time among them."""
        return [name for name in array.dims if name not in self.space + self.band]

    def as_axes(self, array: Any) -> dict[str, Any]:
        """The arguments of `denoise` that say the same."""
        batch = tuple(array.dims.index(name) for name in self.images_of(array) if name not in self.time)
        return {
            "channel_axis": next(map(array.dims.index, self.band), None),
            "time_axis": next(map(array.dims.index, self.time), None),
            "batch_axis": batch or None,
        }


def _roles_of_unknown(
    array: Any, roles: dict[Hashable, str | None], unknown: list[Hashable], band: Names
) -> dict[Hashable, str]:
    """Beside a known image they count separate images. Smoothing across stations or models would be harm."""
    known_space = list(roles.values()).count("space")
    if array.ndim == 1:  # a signal, even if it runs in time
        return {array.dims[0]: "space"}
    if known_space >= 2 or not unknown:
        return {}
    if known_space or not all(_UNNAMED.fullmatch(str(name)) for name in unknown):
        raise ValueError(f"it is not clear which of {array.dims} are space; name them with the argument space")
    found = dict.fromkeys(unknown, "space")
    may_be_colour = band == "auto" and "band" not in roles.values() and len(unknown) >= 3
    if may_be_colour and array.sizes[unknown[-1]] <= _MOST_COLOURS:
        found[unknown[-1]] = "band"
    return found


def spacing_of(array: Any, space: Sequence[Hashable]) -> tuple[float, ...] | None:
    """The steps of the coordinates. None if one is missing, or if their units cannot be compared."""
    steps = []
    kinds_of_unit = set()
    for name in space:
        if array.sizes[name] == 1:
            steps.append(1.0)  # it counts for nothing
            continue
        if name not in array.coords or array.coords[name].dtype.kind not in "iuf":
            return None
        distances = np.abs(np.diff(array.coords[name].to_numpy().astype(float)))
        step = float(np.median(distances))
        if not step > 0:
            return None
        if np.abs(distances - step).max() > _MOST_UNEVENNESS * step:
            message = f"the steps of {name!r} are uneven, and are all taken to be their median, {step:g}"
            warnings.warn(message, UserWarning, stacklevel=3)
        unit = str(array.coords[name].attrs.get("units", ""))
        steps.append(step * _METRES.get(unit, 1.0))
        kinds_of_unit.add("m" if unit in _METRES else re.sub(r"^degree.*", "degree", unit))
    if len(kinds_of_unit) > 1:
        return None
    return tuple(steps)

"""A noise model as plain values, which is how it is stored in JSON and in pickles.

Format 2 is a dictionary with "format", "version" and the fields of `NoiseModel`. Arrays are nested
lists, and profiles and summaries are dictionaries of their own fields. Format 1 was a pickle only.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend.arrays import HostArray
from .facts import MOST_PERIOD
from .model import KINDS, NoiseModel
from .profile import Profile
from .sensor import weights
from .sensor.summary import BINS, TABLE_COLUMNS, Summary

NAME = "gpudiffuse noise estimate"
VERSION = 2
# The keys of a pickle's state in format 1, with the field of `NoiseModel` that each holds.
_FIELDS_OF_FORMAT_1 = {
    "_sigmas": "sigmas",
    "_profiles": "profiles",
    "kind": "kind",
    "correlation": "correlation",
    "channel_correlation": "channel_correlation",
    "clipped": "clipped",
    "_scales": "scales",
    "_basis": "basis",
    "_descriptors": "descriptors",
}
_DESCRIPTORS = 9


def to_plain(model: NoiseModel) -> dict[str, Any]:
    """The model in the current format."""
    return {"format": NAME, "version": VERSION} | _plain(model)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value


def from_pickled(state: Mapping[str, Any]) -> NoiseModel:
    """Read a pickle's state in any format so far."""
    if state.get("_format") == 1:
        return NoiseModel(**{name: state[key] for key, name in _FIELDS_OF_FORMAT_1.items()})
    return from_plain(state)


def from_plain(stored: Any) -> NoiseModel:
    """Read a model in the current format. Raises ValueError for anything else."""
    if not isinstance(stored, Mapping) or stored.get("format") != NAME:
        raise ValueError("it is not a noise estimate of gpudiffuse")
    if not isinstance(stored.get("version"), int) or stored["version"] < VERSION:
        raise ValueError("it is damaged: it has no valid version")
    if stored["version"] > VERSION:
        raise ValueError(f"it is in format {stored.get('version')}, from a later gpudiffuse; upgrade to read it")
    try:
        return _model(stored)
    except KeyError as error:
        raise ValueError(f"it is damaged: {error} is missing") from error
    except (TypeError, IndexError) as error:
        raise ValueError(f"it is damaged: {error}") from error


def _array(stored: Mapping[str, Any], name: str, shape: tuple[int, ...] | None, least: float = -np.inf) -> HostArray:
    """A field as finite floats. A shape of None is any list that is not empty."""
    values = np.array(stored[name], float)
    fits = values.shape == shape if shape is not None else values.ndim == 1 and len(values) > 0
    if not fits or not (np.isfinite(values) & (values >= least)).all():
        raise ValueError(f"it is damaged: {name!r} has the wrong shape, or a value that is out of range")
    return values


def _model(stored: Mapping[str, Any]) -> NoiseModel:
    sigmas = _array(stored, "sigmas", None, least=0)
    noisy = int(np.count_nonzero(sigmas))
    profiles = tuple(map(_profile, stored["profiles"]))
    summaries = tuple(map(_summary, stored["summaries"]))
    down, across = _array(stored, "period", (2,), least=1).astype(int).tolist()
    is_whole = len(profiles) == len(sigmas) and sum(len(summary.units) for summary in summaries) in (0, noisy)
    has_noise_everywhere = all(
        (each.variances > 0).all() for each, sigma in zip(profiles, sigmas, strict=False) if sigma
    )
    is_known = stored["kind"] in (*KINDS, "brightness-dependent") and max(down, across) <= MOST_PERIOD
    has_flags = all(isinstance(stored[name], bool) for name in ("clipped", "unsure", "under_pattern"))
    if not (is_whole and has_noise_everywhere and is_known and has_flags):
        raise ValueError("it is damaged: its parts do not fit together")

    def optional(name: str, shape: tuple[int, ...], least: float = -np.inf) -> HostArray | None:
        if stored[name] is None:
            return None
        return _array(stored, name, shape, least)

    return NoiseModel(
        sigmas=sigmas,
        profiles=profiles,
        kind=stored["kind"],
        correlation=float(_array(stored, "correlation", ())),
        channel_correlation=float(_array(stored, "channel_correlation", ())),
        clipped=stored["clipped"],
        scales=optional("scales", (noisy,), least=1e-300),
        basis=optional("basis", (noisy, noisy)),
        descriptors=optional("descriptors", (noisy, _DESCRIPTORS)),
        summaries=summaries,
        period=(down, across),
        unsure=stored["unsure"],
        under_pattern=stored["under_pattern"],
    )


def _profile(stored: Mapping[str, Any]) -> Profile:
    brightness = _array(stored, "brightness", None)
    if stored["power"] not in (0, 1, 2) or (stored["power"] and len(brightness) != 2):
        raise ValueError("it is damaged: a profile's power does not fit its points")
    return Profile(brightness, _array(stored, "variances", brightness.shape, least=0), int(stored["power"]))


def _summary(stored: Mapping[str, Any]) -> Summary:
    units = _array(stored, "units", None, least=1e-300)
    if len(units) not in weights.NAME_BY_CHANNELS:
        raise ValueError(f"it is damaged: a summary has {len(units)} channels")
    features = len(weights.load(len(units))["overall_input"]) - 1  # the last row is the bias
    return Summary(
        middles=_array(stored, "middles", units.shape),
        units=units,
        dark=float(_array(stored, "dark", ())),
        soft=float(_array(stored, "soft", (), least=1e-300)),
        brightest=float(_array(stored, "brightest", (), least=1e-300)),
        shares=_array(stored, "shares", (BINS,), least=0),
        table=_array(stored, "table", (BINS, len(units), TABLE_COLUMNS)),
        overall=_array(stored, "overall", (features,)),
    )

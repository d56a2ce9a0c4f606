"""`NoiseEstimate`, the public face of a noise model.

Pickles name this module and noise/profile.py, so the two classes must stay importable from them.
"""

import json
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..backend.arrays import HostArray, UserArray
from . import storage
from .model import NoiseModel
from .profile import Profile

_MOST_LISTED_CHANNELS = 4  # more are printed as a range
_NOTABLE_CORRELATION = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class NoiseEstimate:
    """What `estimate_noise` found. Print it, or pass it to `denoise` as `noise` for a whole series.

    Attributes
    ----------
    sigma : float or numpy.ndarray
        The root mean square noise over the image, in its own units; one per channel if there are several.
    kind : str
        How the noise depends on brightness: "gaussian" (not at all), "poisson", "speckle" or
        "brightness-dependent" (some other way). "impulse" is noise with impulses. For "rician",
        `sigma` is that of the real and the imaginary part.
    correlation : float
        About 0 for white noise, and up to 1 as neighbouring pixels share their noise.
    channel_correlation : float
        About 0 if the channels have independent noise, and up to 1 as they share it.
    clipped : bool
        Whether white Gaussian noise was clipped at black or white.
    unsure : bool
        Whether the image leaves much doubt about the level, as when it is all texture.
    """

    _model: NoiseModel
    kind: str
    correlation: float
    channel_correlation: float
    clipped: bool
    unsure: bool

    @property
    def sigma(self) -> UserArray:
        """The root mean square noise over the image; one per channel if there are several."""
        return _per_channel(self._model.sigmas)

    def sigma_at(self, brightness: UserArray) -> UserArray:
        """Return the noise level at some intensities.

        Parameters
        ----------
        brightness : float or array
            Intensities in the image's own units.

        Returns
        -------
        float or numpy.ndarray
            Of the same shape. With several channels, they are an added first axis.
        """
        brightness = np.asarray(brightness, float)
        return _per_channel(np.sqrt([profile.variance(brightness) for profile in self._model.profiles]))

    @property
    def gain(self) -> UserArray:
        """The slope of the line variance = gain * brightness + offset; NaN where the variance is no line."""
        return _per_channel(np.array([_gain(profile) for profile in self._model.profiles]))

    @property
    def offset(self) -> UserArray:
        """The intercept of the line variance = gain * brightness + offset; NaN where the variance is no line."""
        return _per_channel(np.array([_offset(profile) for profile in self._model.profiles]))

    def to_json(self) -> str:
        """Return the estimate as JSON text, which every later release will read.

        See Also
        --------
        from_json
        """
        return json.dumps(storage.to_plain(model_of(self))) + "\n"

    @staticmethod
    def from_json(text: str | bytes) -> "NoiseEstimate":
        """Read an estimate that `to_json` or ``gpudiffuse estimate`` wrote.

        Parameters
        ----------
        text : str or bytes
            The JSON itself, and not the name of its file.

        Raises
        ------
        ValueError
            If it is damaged, is no estimate, or is from a later release.
        """
        try:
            return estimate_of(storage.from_plain(json.loads(text)))
        except ValueError as error:
            raise ValueError(f"cannot read the noise estimate: {error}") from error

    def __str__(self) -> str:
        facts = [f"{self.kind} noise, sigma {_listed(self.sigma)}"]
        if self.kind == "poisson":
            facts.append(f"gain {_listed(self.gain)}, offset {_listed(self.offset)}")
        if self.correlation:
            facts.append(f"neighbour correlation {self.correlation:.2f}")
        else:
            facts.append("white")
        if abs(self.channel_correlation) >= _NOTABLE_CORRELATION:
            facts.append(f"channel correlation {self.channel_correlation:.2f}")
        if self.clipped:
            facts.append("clipped")
        if self._model.period != (1, 1):
            facts.append("in a mosaic or repeated pixels of {} x {}".format(*self._model.period))
        if self.unsure:
            facts.append("unsure")
        return ", ".join(facts)

    def __repr__(self) -> str:
        return f"<NoiseEstimate: {self}>"

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_plain(model_of(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(estimate_of(storage.from_pickled(state))))


_PUBLIC_FIELDS = [field.name for field in fields(NoiseEstimate) if not field.name.startswith("_")]


def estimate_of(model: NoiseModel) -> NoiseEstimate:
    """Wrap a model for the user."""
    return NoiseEstimate(model, **{name: getattr(model, name) for name in _PUBLIC_FIELDS})


def model_of(estimate: NoiseEstimate) -> NoiseModel:
    """Unwrap a user's estimate, with any field that `dataclasses.replace` has changed."""
    return replace(estimate._model, **{name: getattr(estimate, name) for name in _PUBLIC_FIELDS})


def _per_channel(values: HostArray) -> UserArray:
    """Drop the first axis if there is only one channel."""
    if len(values) > 1:
        return values.copy()
    if values.ndim > 1:
        return values[0]
    return float(values[0])


def _listed(per_channel: UserArray) -> str:
    values = np.atleast_1d(per_channel)
    if len(values) > _MOST_LISTED_CHANNELS:
        return f"{values.min():.3g} to {values.max():.3g}"
    return "/".join(f"{value:.3g}" for value in values)


def _gain(profile: Profile) -> float:
    if profile.kind == "poisson":
        return profile.slope
    if profile.kind == "gaussian":
        return 0.0
    return np.nan


def _offset(profile: Profile) -> float:
    return float(profile.variances[0] - _gain(profile) * profile.brightness[0])

"""Blind estimation of an image's noise from its survey."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..backend.namespace import Array
from .channels import decorrelating_basis
from .curves import stabilising_knots
from .patterns import sigma_between_edges, sigma_under_grating
from .profile import Bins, Profile
from .spectra import (
    BANDS,
    Spectra,
    band_variances,
    difference_sigma,
    pixel_variance,
    typical_tilt,
    white_sigma,
)
from .survey import BLOCK, Survey

KINDS = ("auto", "gaussian", "poisson", "speckle", "impulse")
ENOUGH_BLOCKS = 200  # to tell, unprompted, that noise is anything but white and constant
_MOST_MEASURED_COMPONENTS = 8
_MOST_TILT = 2.5  # white noise measures 1, and clean photographs 3 or more
_TYPICAL_UNEVENNESS, _MOST_UNEVENNESS = 0.7, 1.1  # real noise measures 0.3 to 1


@dataclass(frozen=True, eq=False, repr=False)
class NoiseEstimate:
    """What `estimate_noise` found. Print it, or pass it to `denoise` as `noise` for a whole series.

    Attributes
    ----------
    sigma : float or numpy.ndarray
        The root mean square noise over the image, in its own units; one per channel if there are several.
    kind : str
        How the noise depends on brightness: "gaussian" (not at all), "poisson", "speckle" or
        "brightness-dependent" (some other way). "impulse" is Gaussian noise with impulses.
    correlation : float
        About 0 for white noise, and up to 1 as neighbouring pixels share their noise.
    channel_correlation : float
        The same between channels.
    clipped : bool
        Whether white Gaussian noise was clipped at black or white.
    """

    _sigmas: Array
    _profiles: tuple[Profile, ...]
    kind: str = "gaussian"
    correlation: float = 0.0
    channel_correlation: float = 0.0
    clipped: bool = False
    _scales: Array = None  # each component's noise after stabilising; None for all 1
    _basis: Array = None  # (component, noisy channel)
    _descriptors: Array = None  # (component, feature), for the learned method; None for white Gaussian noise
    _format: int = field(default=1)  # pickles keep this, so a later release can tell what it is reading

    @classmethod
    def _white(cls, sigmas: Array, kind: str = "gaussian") -> "NoiseEstimate":
        return cls(sigmas, tuple(map(Profile.constant, sigmas)), kind)

    def _at_level(self, sigmas: Array) -> "NoiseEstimate":
        """The same dependence on brightness, scaled to these levels."""
        if not (self._sigmas > 0).all() or not (sigmas > 0).all():
            return self._white(sigmas)
        factors = (sigmas / self._sigmas) ** 2
        return replace(self, _sigmas=sigmas, _profiles=tuple(map(Profile.scaled, self._profiles, factors)))

    def _restricted(self, noisy: Array) -> "NoiseEstimate":
        """For a frame in which other channels are constant, so that the components do not apply."""
        return NoiseEstimate(self._sigmas * noisy, self._profiles, self.kind, self.correlation, clipped=self.clipped)

    @property
    def sigma(self) -> Array:
        return _per_channel(self._sigmas)

    def sigma_at(self, brightness: Array) -> Array:
        """The noise level at some intensities. With several channels, they are the first axis."""
        return _per_channel(np.sqrt([profile.variance(np.asarray(brightness, float)) for profile in self._profiles]))

    @property
    def gain(self) -> Array:
        """For Poisson noise, the variance is gain * brightness + offset. NaN where it is not a line."""
        return _per_channel(np.array([_line(profile)[0] for profile in self._profiles]))

    @property
    def offset(self) -> Array:
        """See `gain`."""
        return _per_channel(np.array([_line(profile)[1] for profile in self._profiles]))

    def __str__(self) -> str:
        def listed(values: Array) -> str:
            values = np.atleast_1d(values)
            return (
                f"{values.min():.3g} to {values.max():.3g}" if len(values) > 4 else "/".join(f"{v:.3g}" for v in values)
            )

        facts = [f"{self.kind} noise, sigma {listed(self._sigmas)}"]
        if self.kind == "poisson":
            facts.append(f"gain {listed(self.gain)}, offset {listed(self.offset)}")
        facts.append(f"neighbour correlation {self.correlation:.2f}" if self.correlation else "white")
        if abs(self.channel_correlation) >= 0.1:
            facts.append(f"channel correlation {self.channel_correlation:.2f}")
        return ", ".join(facts + ["clipped"] * self.clipped)

    def __repr__(self) -> str:
        return f"<NoiseEstimate: {self}>"


def _per_channel(values: Array) -> Array:
    return values.copy() if len(values) > 1 else values[0] if values.ndim > 1 else float(values[0])


def _line(profile: Profile) -> tuple[float, float]:
    if profile.kind not in ("gaussian", "poisson"):
        return np.nan, np.nan
    gain = profile.slope if profile.power else 0.0
    return gain, float(profile.variances[0] - gain * profile.brightness[0])


def spectra_of(survey: Survey) -> Spectra | None:
    return Spectra.of(survey) if survey.blocks.shape[-2:] == (BLOCK, BLOCK) else None


def plain_sigmas(survey: Survey, spectra: Spectra | None) -> Array:
    """(batch, channel): the level of white, constant noise."""
    return _levels(survey, spectra)[0]


def _levels(survey: Survey, spectra: Spectra | None) -> tuple[Array, bool]:
    """`plain_sigmas`, and whether the blocks hold too many edges to tell any more."""
    if spectra is None:
        return difference_sigma(survey), False
    whole, usable = spectra.whole.sum(axis=-1), spectra.usable.sum(axis=-1)
    # A few odd blocks in a drawing are not noise.
    sigmas = np.where(usable >= 0.004 * whole, white_sigma(spectra), 0)
    touched = whole if survey.valid is None else survey.valid.any(axis=(-2, -1)).sum(axis=-1)
    few = (whole < np.maximum(4, touched / 10)) | ((usable == 0) & (whole < 16))
    if few.any():
        sigmas[few] = difference_sigma(survey[few])
    between = sigma_between_edges(survey, spectra, sigmas)
    return np.fmin(sigmas, between), bool(np.isfinite(between).any())


def estimate(survey: Survey, spectra: Spectra | None, kind: str = "auto") -> NoiseEstimate:
    """The noise of one image, whose survey has no batch axis. `kind` is "auto", "poisson" or "speckle"."""
    sigmas, crowded = _levels(survey, spectra)
    noisy = np.flatnonzero(sigmas > 0)
    fewest = ENOUGH_BLOCKS if kind == "auto" else 4
    if not len(noisy):
        return NoiseEstimate._white(sigmas)
    if (
        spectra is None
        or crowded
        or (spectra.usable.sum(axis=-1)[noisy] < np.maximum(fewest, spectra.whole.sum(axis=-1)[noisy] / 100)).any()
    ):
        return NoiseEstimate._white(sigmas) if kind == "auto" else _from_pairs(survey, sigmas, kind)

    bands = {c: band_variances(spectra[c]) for c in noisy}
    uneven = (c for c in noisy if kind == "auto" and bands[c][1:BANDS].max() > 1.3 * bands[c][1:BANDS].min())
    if lower := {int(c): level for c in uneven if (level := sigma_under_grating(survey[c], spectra[c]))}:
        return NoiseEstimate._white(np.array([lower.get(c, sigma) for c, sigma in enumerate(sigmas)]))
    white = sum(map(_is_correlated, bands.values())) < len(bands) / 2
    profiles, clipped = list(map(Profile.constant, sigmas)), False
    if kind == "auto" and white:
        unclipped = {c: _unclipped(survey[c], spectra[c]) for c in noisy}
        clipped = any(u is not None for u in unclipped.values())
    for c in noisy:
        measured = (unclipped[c] if clipped else None) or spectra[c]
        bins = Bins.measure(measured, white)
        if kind == "auto" and white and bins.are_constant:
            profiles[c] = Profile.constant(white_sigma(measured))
            continue
        bins = Bins.measure(spectra[c], white) if clipped else bins
        profile = bins.line(1) if kind == "poisson" else bins.proportional() if kind == "speckle" else bins.best(white)
        if white and _is_low_hump(profile):
            profile = Profile.constant(white_sigma(measured))
        # Correlated noise was measured in a few bands only.
        profiles[c] = profile if white else profile.scaled(_total(bands[c]) / _measured_bands(bands[c]))
    asked, kinds = kind, {profiles[c].kind for c in noisy} - {"gaussian"}
    kind = "gaussian" if not kinds else kinds.pop() if len(kinds) == 1 else "brightness-dependent"
    floor = NoiseEstimate._white(sigmas.copy())
    for c in noisy:
        sigmas[c] = np.sqrt(profiles[c].variance(spectra.means[c][spectra.usable[c]]).mean())
    found = NoiseEstimate(sigmas, tuple(profiles), kind, clipped=clipped and kind == "gaussian")
    if kind == "gaussian" and white and len(noisy) == 1:
        return found
    found = _with_components(found, survey, noisy, white)
    # If most of the image looks unlike the supposed noise, that was texture: keep to the sure minimum.
    if white:
        is_texture = kind != "gaussian" and not _rises_steeply(found)
        is_texture = is_texture and np.median([typical_tilt(spectra[c]) for c in noisy]) > _MOST_TILT
    else:
        is_texture = found._descriptors[0, BANDS + 1] > _MOST_UNEVENNESS
    return floor if is_texture and asked == "auto" else found


def _is_low_hump(profile: Profile) -> bool:
    """White noise that is alike at both ends and a little higher between is constant, plus texture."""
    if profile.kind != "brightness-dependent":
        return False
    ends, least = profile.variances[[0, -1]].max(), profile.variances.min()
    return bool(ends < 1.4 * least and ends < profile.variances.max() < 2.5 * least)


def _rises_steeply(found: NoiseEstimate) -> bool:
    """Variance that follows brightness on a steep line is noise, however busy the image."""
    profiles = (profile for profile, sigma in zip(found._profiles, found._sigmas, strict=True) if sigma > 0)
    return all(profile.power and profile.variances[1] > 4 * profile.variances[0] for profile in profiles)


def _is_correlated(bands: Array) -> bool:
    """Noise that was blurred falls off ever faster with frequency. An image's own spectrum does not."""
    low, high = np.log(np.maximum(bands[[0, 1]], 1e-300) / np.maximum(bands[[1, 4]], 1e-300))
    return bool(high > max(0.6, 1.6 * low))


def _total(bands: Array) -> float:
    """A pixel's variance. The lowest band is capped, since the image leaks into it most."""
    return float(pixel_variance(np.concatenate([[min(bands[0], 5 * bands[1])], bands[1:]])))


def _measured_bands(bands: Array) -> float:
    """What `Spectra.energy(1)` averages to."""
    return float(np.average(bands[1:BANDS], weights=[9, 13, 15, 21]))


def _unclipped(channel: Survey, spectra: Spectra) -> Spectra | None:
    """The spectra as they would be had Gaussian noise not been clipped; None if next to nothing was."""
    clipped = ((channel.blocks == channel.low) | (channel.blocks == channel.high)).reshape(len(channel.blocks), -1)
    count = np.count_nonzero(clipped)
    if count < 0.002 * clipped.size:
        return None
    # Clipped noise comes right up to its bound. Counts of photons leave a gap, and saturation nearly so.
    margin = 0.4 * white_sigma(spectra)
    if (
        np.count_nonzero((channel.blocks < channel.low + margin) | (channel.blocks > channel.high - margin))
        < 1.1 * count
    ):
        return None
    share = clipped.mean(axis=-1)
    usable = spectra.usable & (share < 0.4)
    if usable.sum() < ENOUGH_BLOCKS / 2 or share[usable].mean() < 0.002:
        return None
    # Clipping a share p of a Gaussian leaves close to (1 - p)^1.6 of its variance.
    return replace(spectra, bands=spectra.bands / (1 - share.clip(max=0.4))[:, None, None] ** 1.6, usable=usable)


def _with_components(found: NoiseEstimate, survey: Survey, noisy: Array, white: bool) -> NoiseEstimate:
    """Stabilise and decorrelate the blocks, and measure what noise that leaves in each component."""
    stable, steepness = np.empty((len(noisy), *survey.blocks.shape[1:]), np.float32), []
    for row, c in enumerate(noisy):
        profile, middle = found._profiles[c], float(np.median(survey.blocks[c, :, 0, 0]))
        if profile.kind == "gaussian":
            stable[row] = (survey.blocks[c] - middle) / float(found._sigmas[c])
        else:
            stable[row] = np.interp(survey.blocks[c], *stabilising_knots(profile, survey[c]))
        around = np.sqrt(profile.variance(middle + found._sigmas[c] * np.array([-0.5, 0.5])))
        steepness.append(abs(around[1] - around[0]) / found._sigmas[c])
    valid = None if survey.valid is None else survey.valid[noisy]
    basis = decorrelating_basis(stable[None], None if valid is None else valid[None])[0]
    if len(noisy) > _MOST_MEASURED_COMPONENTS and white:
        return replace(found, _basis=basis)
    components = np.einsum("kc,c...->k...", basis.astype(np.float32), stable)
    valid = None if valid is None else np.broadcast_to(valid.all(axis=0), valid.shape)
    spectra = Spectra.of(Survey(components, valid, np.zeros(len(noisy)), np.full(len(noisy), 2.0)))
    # A grey image stored as colour has components with no noise at all.
    bands = np.array([band_variances(spectra[k]) for k in range(len(noisy))]).clip(min=1e-3)
    if not white:
        variances = np.array(list(map(_total, bands)))
    elif found.kind == "gaussian":
        variances = white_sigma(spectra).clip(min=0.03) ** 2
    else:  # no curve evens out very low counts, so average over all brightnesses
        by_brightness = (Bins.measure(replace(spectra[k], means=spectra.means[0]), white) for k in range(len(noisy)))
        variances = np.array([bins.trust @ bins.variances for bins in by_brightness]).clip(min=1e-3)
    shared = (variances[0] / variances.mean() - 1) / max(len(noisy) - 1, 1)
    found = replace(found, _scales=np.sqrt(variances), _basis=basis, channel_correlation=float(shared))
    if white and found.kind == "gaussian":
        return found
    # Blocks with hardly a photon are far quieter than the rest, without the rest being texture.
    most_uneven = _TYPICAL_UNEVENNESS if white and _rises_steeply(found) else 3
    descriptors = np.column_stack(
        [
            np.log(bands[:, :BANDS] / variances[:, None]).clip(-6, 4) / 2,
            np.log(bands[:, -2] / bands[:, -1]).clip(-3, 3) / 2,
            [min(_unevenness(spectra[k]), most_uneven) for k in range(len(noisy))],
            np.log(variances / variances[0]).clip(-4, 4) / 2,
            np.full(len(noisy), min(2 * np.mean(steepness), 2)),
        ]
    )
    # The mean of cos(frequency) over each band's coefficients turns a spectrum into a correlation.
    correlation = (
        0.0 if white else pixel_variance(bands[0, :BANDS] * [0.92, 0.68, 0.35, 0, -0.47]) / pixel_variance(bands[0])
    )
    return replace(found, _descriptors=descriptors, correlation=float(correlation))


def _unevenness(spectra: Spectra) -> float:
    """How far typical blocks are above quiet ones. Noise is everywhere alike, and texture is not."""
    energy = spectra.energy(1, 3).sum(axis=-1)[spectra.usable]
    if not len(energy):
        return 0.0
    quiet, typical = np.quantile(energy, [0.02, 0.25]).clip(min=1e-12)
    return float(np.log(typical / quiet))


def _from_pairs(survey: Survey, sigmas: Array, kind: str) -> NoiseEstimate:
    """Poisson or speckle noise where there are no whole blocks: bin differences by their brightness."""
    profiles = list(map(Profile.constant, sigmas))
    for c in np.flatnonzero(sigmas > 0):
        values = survey.blocks[c].astype(float)
        values = values if survey.valid is None else np.where(survey.valid[c], values, np.nan)
        means, squares = ((values[..., 1:] + values[..., :-1]) / 2).ravel(), (np.diff(values) ** 2 / 2).ravel()
        order = np.argsort(means)[: np.isfinite(means).sum()]
        groups = np.array_split(order, int(np.clip(len(order) // 32, 1, 8)))
        variances = np.array([np.minimum(squares[g], 6 * squares[g].mean()).mean() for g in groups]).clip(min=1e-300)
        bins = Bins(np.array([means[g].mean() for g in groups]), variances, np.full(len(groups), 1 / len(groups)))
        profiles[c] = bins.line(1) if kind == "poisson" else bins.proportional()
    return NoiseEstimate(sigmas, tuple(profiles), kind)

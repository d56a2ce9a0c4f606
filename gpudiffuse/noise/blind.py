"""Finds an image's noise model from its survey alone."""

from dataclasses import replace

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import asarray_like, cast, clipped, to_host
from ..backend.statistics import count, weighted_mean
from .components import rises_steeply, unevenness_of, with_components
from .levels import white_levels, with_nan_in_holes
from .model import NoiseModel
from .patterns import sigma_under_grating
from .profile import Bins, Profile
from .sampled import per_plane
from .spectra import (
    BANDS,
    Spectra,
    band_variances,
    capped_pixel_variance,
    mean_above_lowest_band,
    typical_tilt,
    usable_count,
    white_sigma,
    whole_count,
)
from .survey import BLOCK, Survey

# Blocks needed to tell, unprompted, that noise is anything but white and constant.
ENOUGH_BLOCKS = 200
# Blocks needed to fit a kind of noise that the user has named.
_FEWEST_BLOCKS = 4
# At least one whole block in so many must show noise.
_MOST_WHOLE_PER_USABLE = 100

# Bands of white noise differ by less than this factor, so no grating needs looking for.
_EVEN_BANDS = 1.3
# Noise is correlated if the log of its variance drops this much from band 1 to the highest, and
# this many times as much as from band 0 to band 1.
_LEAST_DROP = 0.6
_LEAST_STEEPENING = 1.6
# Beyond these, what was measured is texture.
_MOST_TILT = 2.5  # white noise measures 1, and clean photographs 3 or more
_MOST_UNEVENNESS = 1.1  # real noise measures 0.3 to 1
# A profile is a low hump if its ends, and its top, are within these factors of its least variance.
_HUMP_ENDS = 1.4
_HUMP_TOP = 2.5

# A smaller share of clipped pixels makes no difference, and blocks with a larger one say too little.
_LEAST_CLIPPED_SHARE = 0.002
_MOST_CLIPPED_SHARE = 0.4
# Clipped noise comes right up to its bound: within this many sigma of it there are this many times
# as many pixels as on it. Counts of photons leave a gap, and saturation nearly so.
_NEAR_BOUND = 0.4
_LEAST_NEAR_BOUND = 1.1
# Clipping a share p of a Gaussian leaves close to (1 - p) to this power of its variance.
_CLIPPING_POWER = 1.6

# For a fit to pairs of pixels.
_PAIRS_PER_BIN = 32
_MOST_BINS = 8
_LEAST_BIN_VARIANCE = 0.01  # of the channel's; a bin of pairs without a photon measures none
_MOST_PAIR_VARIANCE = 6  # times its bin's mean; more is an edge


def estimate_model(survey: Survey, spectra: Spectra | None, kind: str = "auto") -> NoiseModel:
    """The noise of one image, whose survey has no batch axis. `kind` is "auto", "poisson" or "speckle"."""
    sigmas, crowded = white_levels(survey, spectra)
    noisy = np.flatnonzero(sigmas > 0).tolist()
    plain = NoiseModel.white(sigmas)
    if not noisy:
        return plain
    if spectra is None or crowded or not _has_enough_blocks(spectra, noisy, kind):
        if kind == "auto":
            return replace(plain, under_pattern=crowded)
        return _fitted_to_pairs(survey, sigmas, kind)

    bands = {channel: band_variances(spectra[channel]) for channel in noisy}
    if kind == "auto" and (under_gratings := _levels_under_gratings(survey, spectra, bands)):
        sigmas = np.array([under_gratings.get(channel, sigma) for channel, sigma in enumerate(sigmas)])
        return replace(NoiseModel.white(sigmas), under_pattern=True)

    white = sum(map(_is_correlated, bands.values())) < len(bands) / 2
    model = _fitted_to_blocks(survey, spectra, sigmas, bands, kind=kind, white=white)
    if model.kind == "gaussian" and white and len(noisy) == 1:
        return model
    model = with_components(model, survey, white=white)
    if kind == "auto" and _is_texture(model, spectra, noisy, white=white):
        return plain  # the sure minimum
    return model


def is_surely_white(model: NoiseModel, spectra: Spectra | None, first_band: int = 1) -> bool:
    """Whether the quiet blocks bear out a model of white, constant noise. The image itself shows in band 0."""
    if (
        spectra is None
        or model.kind != "gaussian"
        or model.correlation
        or model.under_pattern
        or not model.sigmas.all()
    ):
        return False
    bands = np.array([band_variances(spectra[channel])[first_band:BANDS] for channel in range(len(model.sigmas))])
    return bool((bands.max(axis=1) < _EVEN_BANDS * bands.min(axis=1)).all())


def _has_enough_blocks(spectra: Spectra, noisy: list[int], kind: str) -> bool:
    """Whether at least half of the channels have. One that is nearly dark must not decide for the others."""
    fewest = ENOUGH_BLOCKS if kind == "auto" else _FEWEST_BLOCKS
    needed = np.maximum(fewest, whole_count(spectra)[noisy] / _MOST_WHOLE_PER_USABLE)
    return bool((usable_count(spectra)[noisy] >= needed).mean() >= 0.5)


def _levels_under_gratings(survey: Survey, spectra: Spectra, bands: dict[int, HostArray]) -> dict[int, float]:
    """The noise level of each channel that a periodic pattern covers."""
    levels = {}
    for channel, variances in bands.items():
        is_uneven = variances[1:BANDS].max() > _EVEN_BANDS * variances[1:BANDS].min()
        if is_uneven and (level := sigma_under_grating(survey[channel], spectra[channel])):
            levels[channel] = level
    return levels


def _is_correlated(bands: HostArray) -> bool:
    """Noise that was blurred falls off ever faster with frequency. An image's own spectrum does not."""
    logs = np.log(np.maximum(bands[[0, 1]], 1e-300) / np.maximum(bands[[1, BANDS - 1]], 1e-300))
    low_drop, high_drop = logs
    return bool(high_drop > max(_LEAST_DROP, _LEAST_STEEPENING * low_drop))


def _fitted_to_blocks(
    survey: Survey, spectra: Spectra, sigmas: HostArray, bands: dict[int, HostArray], *, kind: str, white: bool
) -> NoiseModel:
    """Fit a profile to each noisy channel. `bands` holds the band variances of just those channels."""
    profiles = list(map(Profile.constant, sigmas))
    sigmas = sigmas.copy()
    clipped = False
    for channel, variances in bands.items():
        unclipped = None
        if kind == "auto" and white:
            unclipped = _unclipped(survey[channel], spectra[channel])
        clipped |= unclipped is not None
        profile = _profile(spectra[channel], unclipped, kind=kind, white=white)
        if not white:  # correlated noise was measured in a few bands only
            profile = profile.scaled(capped_pixel_variance(variances) / mean_above_lowest_band(variances))
        profiles[channel] = profile
        sigmas[channel] = np.sqrt(_mean_variance(profile, spectra[channel]))
    found_kind = _common_kind([profiles[channel] for channel in bands])
    return NoiseModel(sigmas, tuple(profiles), found_kind, clipped=clipped and found_kind == "gaussian")


def _mean_variance(profile: Profile, spectra: Spectra) -> float:
    """The variance that a profile gives one channel's usable blocks, on average."""
    if profile.kind == "gaussian":
        return float(profile.variances[0])
    return float(to_host(weighted_mean(profile.variance(spectra.means), spectra.usable)))


def _profile(spectra: Spectra, unclipped: Spectra | None, *, kind: str, white: bool) -> Profile:
    """One channel's profile. Only constant noise is measured as it was before clipping."""
    for_constant = unclipped or spectra
    bins = Bins.measure(for_constant, white)
    if kind == "auto" and white and bins.are_constant:
        return Profile.constant(white_sigma(for_constant))
    if unclipped:
        bins = Bins.measure(spectra, white)
    profile = bins.fit(kind, white)
    if white and _is_low_hump(profile):
        return Profile.constant(white_sigma(for_constant))
    return profile


def _common_kind(profiles: list[Profile]) -> str:
    kinds = {profile.kind for profile in profiles} - {"gaussian"}
    if not kinds:
        return "gaussian"
    if len(kinds) == 1:
        return kinds.pop()
    return "brightness-dependent"


def _is_low_hump(profile: Profile) -> bool:
    """White noise that is alike at both ends and a little higher between is constant, plus texture."""
    if profile.kind != "brightness-dependent":
        return False
    ends = profile.variances[[0, -1]].max()
    least = profile.variances.min()
    return bool(ends < _HUMP_ENDS * least and ends < profile.variances.max() < _HUMP_TOP * least)


def _is_texture(model: NoiseModel, spectra: Spectra, noisy: list[int], *, white: bool) -> bool:
    """Whether most of the image looks unlike the supposed noise."""
    if not white:
        return unevenness_of(model) > _MOST_UNEVENNESS
    if model.kind == "gaussian" or rises_steeply(model):
        return False
    return bool(np.median(typical_tilt(spectra)[noisy]) > _MOST_TILT)


def _on_bounds(survey: Survey) -> Array:
    low, high = (asarray_like(survey.values, bound[..., None, None, None]) for bound in (survey.low, survey.high))
    return (survey.values == low) | (survey.values == high)


@per_plane
def _share_on_bounds(survey: Survey) -> Array:
    return count(_on_bounds(survey), axis=(-3, -2, -1)) / (survey.block_count * BLOCK**2)


def _unclipped(channel: Survey, spectra: Spectra) -> Spectra | None:
    """The spectra as they would be had Gaussian noise not been clipped; None if next to nothing was."""
    clipped_share = _share_on_bounds(channel)
    if clipped_share < _LEAST_CLIPPED_SHARE:
        return None
    margin = _NEAR_BOUND * white_sigma(spectra)
    values = cast(channel.values, np.float64)
    near_bound = (values < float(channel.low + margin)) | (values > float(channel.high - margin))
    if to_host(count(near_bound, axis=(0, 1, 2))) / values.size < _LEAST_NEAR_BOUND * clipped_share:
        return None
    share = count(_on_bounds(channel), axis=(1, 2)) / BLOCK**2
    usable = spectra.usable & (share < _MOST_CLIPPED_SHARE)
    if to_host(count(usable)) < ENOUGH_BLOCKS / 2 or to_host(weighted_mean(share, usable)) < _LEAST_CLIPPED_SHARE:
        return None
    variance_left = (1 - clipped(share, high=_MOST_CLIPPED_SHARE)) ** _CLIPPING_POWER
    return spectra.replaced(energies=spectra.energies / variance_left, usable=usable)


def _fitted_to_pairs(survey: Survey, sigmas: HostArray, kind: str) -> NoiseModel:
    """Poisson or speckle noise where there are no whole blocks: bin pairs of pixels by their brightness."""
    profiles = list(map(Profile.constant, sigmas))
    for channel in np.flatnonzero(sigmas > 0):
        values = with_nan_in_holes(survey[channel])
        means = ((values[..., 1:] + values[..., :-1]) / 2).ravel()
        variances = (np.diff(values) ** 2 / 2).ravel()
        order = np.argsort(means)[: np.isfinite(means).sum()]  # NaN sorts last
        groups = np.array_split(order, int(np.clip(len(order) // _PAIRS_PER_BIN, 1, _MOST_BINS)))
        by_bin = np.array([_mean_without_edges(variances[group]) for group in groups])
        bins = Bins(
            brightness=np.array([means[group].mean() for group in groups]),
            variances=by_bin.clip(min=_LEAST_BIN_VARIANCE * sigmas[channel] ** 2),
            trust=np.full(len(groups), 1 / len(groups)),
        )
        profiles[channel] = bins.fit(kind, white=True)
    return NoiseModel(sigmas, tuple(profiles), kind)


def _mean_without_edges(variances: HostArray) -> float:
    return np.minimum(variances, _MOST_PAIR_VARIANCE * variances.mean()).mean()

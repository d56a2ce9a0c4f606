"""Measures the noise that is left in an image's components, once it is stabilised and decorrelated.

Each component gets a row of descriptors, from which the learned method sets its gains:

    0 to 4   the noise in each frequency band, relative to its total
    5        how much stronger it is along rows than across them
    6        its unevenness, which is high where texture was taken for noise
    7        its level, relative to the first component's
    8        how steeply it follows brightness

The networks were trained on these very numbers, so changing one means training again.
"""

from dataclasses import replace

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import cast, namespace, to_host
from ..backend.statistics import everywhere, interpolated, median, quantiles
from .channels import components_of, decorrelating_basis
from .curves import stabilising_knots
from .model import NoiseModel
from .profile import Bins
from .sampled import per_plane
from .spectra import BANDS, Spectra, band_variances, capped_pixel_variance, pixel_variance, white_sigma
from .survey import Survey, mean_value

UNEVENNESS_FEATURE = BANDS + 1
RELATIVE_LEVEL_FEATURE = BANDS + 2

# With more channels than this, white noise is taken to be the same in every component, to save time.
_MOST_MEASURED_COMPONENTS = 8
_DIM = 2.5  # a mean signal-to-noise ratio, which is about six photons
# A grey image stored as colour has components with no noise at all, so their noise has a floor.
_LEAST_VARIANCE = 1e-3
_LEAST_SIGMA = 0.03
# The limits on the unevenness that the networks are told.
_TYPICAL_UNEVENNESS = 0.7
_MOST_UNEVENNESS = 3
# Variance that grows by this factor over the image's range of brightness rises steeply.
_STEEP_RISE = 4
# The mean of cos(frequency) over each band's coefficients, which turns a spectrum into a correlation.
_MEAN_COSINES = [0.92, 0.68, 0.35, 0, -0.47]


def with_components(model: NoiseModel, survey: Survey, *, white: bool) -> NoiseModel:
    """Add the components' basis, scales and descriptors to the model of one image."""
    noisy = np.flatnonzero(model.sigmas > 0)
    stable, steepness = _stabilised_blocks(model, survey, noisy)
    basis = decorrelating_basis(stable, np.ones(len(noisy)))
    if white and (len(noisy) > _MOST_MEASURED_COMPONENTS or _mixes_few_counts(model, survey, noisy)):
        return replace(model, basis=basis)

    spectra = _spectra_of_components(stable, basis)
    components = range(len(noisy))
    bands = np.array([band_variances(spectra[component]) for component in components]).clip(min=_LEAST_VARIANCE)
    variances = _variances(spectra, bands, kind=model.kind, white=white)
    shared = (variances[0] / variances.mean() - 1) / max(len(noisy) - 1, 1)
    model = replace(model, scales=np.sqrt(variances), basis=basis, channel_correlation=float(shared))
    if white and model.kind == "gaussian":
        return model

    # Blocks with hardly a photon are far quieter than the rest, without the rest being texture.
    most_uneven = _TYPICAL_UNEVENNESS if white and rises_steeply(model) else _MOST_UNEVENNESS
    descriptors = np.column_stack(
        [
            _log_of_sigma(bands[:, :BANDS] / variances[:, None], low=-6, high=4),
            _log_of_sigma(bands[:, -2] / bands[:, -1], low=-3, high=3),
            np.minimum(_unevenness(spectra), most_uneven),
            _log_of_sigma(variances / variances[0], low=-4, high=4),
            np.full(len(noisy), min(2 * np.mean(steepness), 2)),
        ]
    )
    if white:
        return replace(model, descriptors=descriptors)
    correlation = pixel_variance(bands[0, :BANDS] * _MEAN_COSINES) / pixel_variance(bands[0])
    return replace(model, descriptors=descriptors, correlation=float(correlation))


def _mixes_few_counts(model: NoiseModel, survey: Survey, noisy: HostArray) -> bool:
    """Whether one of several channels is dim. No curve evens out its noise, so mixtures would measure too little."""
    if len(noisy) == 1 or model.kind == "gaussian":
        return False
    above_lowest = (mean_value(survey) - survey.low)[noisy]
    return bool((above_lowest < _DIM * model.sigmas[noisy]).any())


def rises_steeply(model: NoiseModel) -> bool:
    """Variance that follows brightness on a steep line is noise, however busy the image."""
    return all(
        profile.power and profile.variances[1] > _STEEP_RISE * profile.variances[0] for profile in model.noisy_profiles
    )


def unevenness_of(model: NoiseModel) -> float:
    """The unevenness of the first component of a model that has descriptors."""
    assert model.descriptors is not None
    return float(model.descriptors[0, UNEVENNESS_FEATURE])


def _stabilised_blocks(model: NoiseModel, survey: Survey, noisy: HostArray) -> tuple[Survey, list[float]]:
    """The noisy channels' blocks with unit noise, and how much each one's sigma changes over one sigma."""
    stable = []
    steepness = []
    for channel in noisy:
        profile = model.profiles[channel]
        sigma = model.sigmas[channel]
        own = survey[channel]
        middle = float(_median_of_corners(own))
        if profile.kind == "gaussian":
            blocks = (own.values - middle) / float(sigma)
        else:
            blocks = interpolated(own.values, *stabilising_knots(profile, own))
        stable.append(cast(blocks, np.float32))
        below, above = np.sqrt(profile.variance(middle + sigma * np.array([-0.5, 0.5])))
        steepness.append(abs(above - below) / sigma)
    # A range of 2 makes the spectra's unit 1.
    low = np.zeros(len(noisy))
    return Survey(namespace(stable[0]).stack(stable), survey[noisy].known, low, low + 2), steepness


@per_plane
def _median_of_corners(survey: Survey) -> Array:
    corners = survey.values[..., 0, 0]
    return median(corners, everywhere(corners))


def _spectra_of_components(stable: Survey, basis: HostArray) -> Spectra:
    xp = namespace(stable.values)
    known = stable.known
    if known is not None:  # a component has a hole where any channel has
        known = xp.broadcast_to(xp.all(known, axis=0), known.shape)
    return Spectra.of(Survey(components_of(stable.values, basis), known, stable.low, stable.high))


def _variances(spectra: Spectra, bands: HostArray, *, kind: str, white: bool) -> HostArray:
    """The noise variance of each component."""
    if not white:
        return np.array([capped_pixel_variance(row) for row in bands])
    if kind == "gaussian":
        return white_sigma(spectra).clip(min=_LEAST_SIGMA) ** 2
    # No curve evens out very low counts, so average over all brightnesses.
    means = spectra.means
    by_brightness = spectra.replaced(means=namespace(means).broadcast_to(means[:1, :], means.shape))
    variances = []
    for component in range(len(bands)):
        bins = Bins.measure(by_brightness[component], white)
        variances.append(bins.trust @ bins.variances)
    return np.array(variances).clip(min=_LEAST_VARIANCE)


def _log_of_sigma(variance_ratio: HostArray, low: float, high: float) -> HostArray:
    """Half the logarithm of a ratio of variances. The logarithm is first limited to what training saw."""
    return np.log(variance_ratio).clip(low, high) / 2


def _unevenness(spectra: Spectra) -> HostArray:
    """How far typical blocks are above quiet ones. Noise is everywhere alike, and texture is not."""
    with np.errstate(invalid="ignore"):  # a component may have no usable block
        quiet, typical = to_host(quantiles(spectra.mean_energy(1, 3), spectra.usable, [0.02, 0.25])).clip(min=1e-12).T
    return np.nan_to_num(np.log(typical / quiet))

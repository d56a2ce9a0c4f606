"""Finds the noise in some images, as far as the request has not stated it."""

from dataclasses import dataclass, replace

import numpy as np

from ..backend import engine as engines
from ..backend import progress
from ..backend.arrays import HostArray
from ..noise import rician
from ..noise.blind import ENOUGH_BLOCKS, estimate_model, is_surely_white
from ..noise.facts import is_mosaic, repeats_in
from ..noise.levels import white_levels
from ..noise.model import NoiseModel
from ..noise.mosaic import mosaic_model
from ..noise.repair import survey_impulses, without_impulses
from ..noise.sensed import is_structure, patch_lattice, slice_lattice, wide_lattice, with_sensor
from ..noise.sensor.summary import PATCH
from ..noise.spectra import Spectra, spectra_of
from ..noise.survey import BLOCK, Lattice, Survey, deinterleaved
from .request import Request
from .sampling import Sampler, asks_sensor


@dataclass(frozen=True)
class Findings:
    """What the samples show of the noise in each of some images."""

    survey: Survey  # without impulses
    spectra: Spectra | None
    sigmas: HostArray  # (image, channel)
    models: list[NoiseModel] | None  # None if the noise is white and constant in all
    impulse_tables: HostArray | None


def find_noise(request: Request, sampler: Sampler) -> Findings:
    """Take out any impulses, and then find the level or the whole model of the noise that is left."""
    survey = sampler.blocks
    given_sigmas = None if request.sigma is None else request.sigma[sampler.images]
    sigmas = given_sigmas
    impulse_tables = None
    if request.removes_impulses:
        if request.noise_model is not None:
            sigmas = np.broadcast_to(request.noise_model.sigmas, survey.low.shape)
        survey, sigmas, impulse_tables = survey_impulses(
            survey, sigmas, request.settings.engine, adapts=given_sigmas is None
        )

    spectra = None
    if given_sigmas is None or request.noise_kind != "auto" or request.method.follows_detail:
        spectra = spectra_of(survey)
    models = _models_by_formula(request, survey, spectra, given_sigmas)
    if models is not None and asks_sensor(request, sampler.extent):
        for row, model in enumerate(models):
            progress.pulse()
            # A method that takes only the level has nothing to gain, and may be faster than the sensor.
            own_spectra = None if spectra is None else spectra[row]
            if request.method.is_steered or not is_surely_white(model, own_spectra):
                models[row] = _sensed(request, sampler, row, model, own_spectra, impulse_tables)
    elif models is not None and _is_blind_volume(request):
        for row, model in enumerate(models):
            if model.correlation and _is_structure_in_slices(request, sampler, row, model):
                models[row] = NoiseModel.white(
                    white_levels(survey[row], None if spectra is None else spectra[row]).sigmas
                )
    if models is not None:
        sigmas = np.array([model.sigmas for model in models])
    elif sigmas is None:
        sigmas = white_levels(survey, spectra).sigmas
    return Findings(survey, spectra, sigmas, models, impulse_tables)


def _is_blind_volume(request: Request) -> bool:
    is_given = request.sigma is not None or request.noise_model is not None
    return request.settings.space.is_volume and request.noise_kind == "auto" and not is_given


def _is_structure_in_slices(request: Request, sampler: Sampler, row: int, model: NoiseModel) -> bool:
    lattice = slice_lattice(sampler.extent.box[row], sampler.thick_axis)
    if lattice is None:
        return False
    return is_structure(model, sampler.survey_on(lattice, row)[0], request.settings.engine)


def _kind_to_fit(request: Request) -> str:
    """Under impulses there may be noise of any kind."""
    if request.removes_impulses:
        return "auto"
    return request.noise_kind


def _models_by_formula(
    request: Request, survey: Survey, spectra: Spectra | None, given_sigmas: HostArray | None
) -> list[NoiseModel] | None:
    """A model for each image; None if the noise is to be taken as white and constant."""
    images = survey.shape[0]
    if request.noise_model is not None:
        return [request.noise_model] * images
    kind = _kind_to_fit(request)
    can_be_found = given_sigmas is None and survey.block_count >= ENOUGH_BLOCKS
    if kind == "gaussian" or (kind == "auto" and not can_be_found):
        return None
    models = []
    for row in range(images):
        progress.pulse()
        own_spectra = None if spectra is None else spectra[row]
        own_sigmas = None if given_sigmas is None else given_sigmas[row]
        if kind == "rician":
            models.append(rician.estimate_model(survey[row], own_spectra, own_sigmas))
        elif own_sigmas is None:
            models.append(estimate_model(survey[row], own_spectra, kind))
        else:
            models.append(estimate_model(survey[row], own_spectra, kind).at_level(own_sigmas))
    return models


def _sensed(
    request: Request,
    sampler: Sampler,
    row: int,
    model: NoiseModel,
    spectra: Spectra | None,
    impulse_tables: HostArray | None,
) -> NoiseModel:
    """The model of one image, once the sensor has had its say."""
    kind = _kind_to_fit(request)
    engine = request.settings.engine

    def sample(lattice: Lattice) -> Survey:
        survey = sampler.survey_on(lattice, row)
        if impulse_tables is not None:
            launcher = engines.choose(engines.relaxed(engine), survey.values)
            survey = without_impulses(survey, impulse_tables[row : row + 1], launcher)
        return survey[0]

    box = sampler.extent.box[row]
    patches = sample(patch_lattice(box))
    period = repeats_in(patches)
    are_copies = period != (1, 1)
    if not are_copies and is_mosaic(patches):
        period = (2, 2)
        if kind != "speckle" and (of_mosaic := mosaic_model(patches)):
            return replace(of_mosaic, period=period)
    if period == (1, 1):
        return with_sensor(model, spectra, patches, engine, is_named=kind != "auto")

    # The model was measured across the interleaved images, so it is found again within them.
    wide = sample(wide_lattice(box))
    blocks = deinterleaved(wide, period, BLOCK, are_copies=are_copies)
    assert blocks is not None
    spectra = spectra_of(blocks)
    model = estimate_model(blocks, spectra, kind)
    if own_patches := deinterleaved(wide, period, PATCH, are_copies=are_copies):
        model = with_sensor(model, spectra, own_patches, engine, is_named=kind != "auto")
    return replace(model, period=period)

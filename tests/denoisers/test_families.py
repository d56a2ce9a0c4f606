""" "learned-fast" and "learned-best": their stage against SciPy, their kernels against it, and their quality."""

import numpy as np
import pytest
from scipy import ndimage, signal

import gpudiffuse as gd
from gpudiffuse.backend.cuda import planes_of_squares
from gpudiffuse.denoisers.learned import family, stage, weights
from gpudiffuse.denoisers.learned.network import _kernel_for
from tests.scenes import mean_psnr, noisy, photograph, rms

both = pytest.mark.parametrize("method", ["learned-fast", "learned-best"])


@pytest.mark.parametrize("name", ["fast-colour", "best-grey"])
def test_a_stage_is_the_equation_in_scipys_filters(rng, name):
    network = weights.load(name)
    spec = network.spec
    image = rng.normal(0, 2, (spec.channels, 10, 14))
    precision = rng.uniform(0.5, 2, (5, 7))
    with np.load(weights.archive_of(name)) as archive:
        synthesis = archive[f"{name}/synthesis"][0].astype(float).reshape(spec.filters, spec.channels, 6, 6)
    synthesis -= synthesis.mean(axis=(2, 3), keepdims=True)

    padded = np.pad(image, [(0, 0), (2, 2), (2, 2)], mode="edge")
    filters = network.analysis[0].T.reshape(synthesis.shape)
    responses = np.array([signal.correlate(padded, each, "valid")[0, ::2, ::2] for each in filters])
    first = 1 / (1 + precision * np.tensordot(network.pooling[0], responses**2, (0, 0)))
    stops = first
    for index in range(spec.rounds):
        kernels = network.smoothing[0, index].T.reshape(-1, 3, 3)
        means = [ndimage.correlate(*pair, mode="constant") for pair in zip(stops, kernels, strict=True)]
        stops = stops + first * np.tensordot(network.coupling[0, index], np.array(means) - 0.5, (0, 0))
    fluxes = np.zeros((spec.filters, 1, 9, 13))
    fluxes[:, 0, ::2, ::2] = responses * np.tensordot(network.mixing[0], stops, (0, 0)) ** 2
    expected = sum(map(signal.convolve, fluxes, synthesis))[:, 2:-2, 2:-2]

    found = stage.divergence_of(image[None], stage.stages_on(image, [network])[0], spec, precision[None, None])
    np.testing.assert_allclose(found[0], expected, atol=1e-9)


@both
@pytest.mark.parametrize("shape", [(1, 9), (2, 2), (21, 67), (13, 10, 3), (3, 9, 12)], ids=str)
def test_every_engine_agrees(other_place, method, shape):
    image = np.random.default_rng(0).normal(0, 1.5, shape).cumsum(axis=1) / 2
    sigma = 1.0 if len(shape) > 2 else np.linspace(0.7, 1.4, image.size).reshape(shape)
    expected = gd.denoise(image, method, sigma=sigma, engine="array")
    np.testing.assert_allclose(other_place.denoise(image, method, sigma=sigma), expected, atol=1e-9)


@both
@pytest.mark.parametrize("shape", [(20, 531), (1101, 9)], ids=str)
def test_the_cpus_strips_leave_no_seam(method, shape):
    image = noisy(photograph(*shape))
    expected = gd.denoise(image, method, sigma=15, engine="array")
    np.testing.assert_allclose(gd.denoise(image.astype(np.float32), method, sigma=15), expected, atol=2e-3)


@pytest.mark.parametrize("networks", [family.DEFAULT, family.FAST, family.BEST], ids=["default", "fast", "best"])
@pytest.mark.parametrize(("channels", "names"), [(1, ["grey", "volume"]), (3, ["colour", "colour-sensed"])])
def test_a_tile_leaves_room_for_what_cuda_holds(networks, channels, names):
    specs = [networks.load(name).spec for name in names]
    held = [planes_of_squares(_kernel_for(spec)) / 4 if spec.stride == 2 else 0 for spec in specs]
    assert networks.scratch_per_pixel(channels) == max(held)


@pytest.mark.parametrize("method", ["learned", "learned-fast", "learned-best"])
def test_squares_leave_no_pattern_on_a_ramp(method):
    ramp = np.add.outer(np.arange(96) * 0.7, np.arange(96) * 0.4)
    assert np.abs(gd.denoise(ramp, method, sigma=1) - ramp)[32:-32, 32:-32].max() < 0.1


@pytest.mark.parametrize("method", ["learned", "learned-fast"])
def test_squares_leave_no_pattern_on_a_colour_ramp(method):
    y, x = np.indices((96, 96))
    ramp = np.stack([0.7 * y + 0.4 * x, 1.2 * x, -0.9 * y], axis=-1)
    assert np.abs(gd.denoise(ramp, method, sigma=1) - ramp)[32:-32, 32:-32].max() < 0.1


@both
@pytest.mark.parametrize("height", [30, 1e3, 1e6])
def test_a_strong_edge_and_a_star_do_not_ring(method, height):
    clean = np.zeros((64, 64))
    clean[:, 41:] = height
    clean[20, 17] = height
    error = gd.denoise(gd.noise.gaussian(clean, 1, seed=0), method, sigma=1) - clean
    assert np.abs(error).max() < 4
    assert rms(error) < 0.5


@both
@pytest.mark.parametrize("photons", [0.5, 20])
def test_the_light_is_kept(rng, method, photons):
    clean = photograph(160, 160).clip(0)
    counts = rng.poisson(clean * photons / clean.mean()).astype(np.float32)
    assert gd.denoise(counts, method).mean() == pytest.approx(counts.mean(), rel=0.005)


@pytest.mark.parametrize(
    ("method", "folder", "least"),
    [
        ("learned-fast", "set12", 29.4),
        ("learned-fast", "mcmaster", 31.1),
        ("learned-best", "set12", 30.35),
        ("learned-best", "mcmaster", 32.1),
    ],
)
def test_white_noise(data, method, folder, least):
    assert mean_psnr(data / folder, 25, method) >= least


@pytest.mark.parametrize("field", ["camera", "ct", "fluorescence", "oct", "sar"])
@pytest.mark.slow
def test_real_noise_beside_the_default(data, field):
    gains = []
    for path in sorted((data / "fields" / field).glob("*_noisy.*"))[:2]:
        image, truth = (gd.io.read(str(path).replace("_noisy", part)).data for part in ("_noisy", "_truth"))
        results = [gd.denoise(image, method, dtype="float32") for method in ("learned-fast", "learned", "learned-best")]
        gains.append([gd.metrics.psnr(truth, result, 1) for result in results])
    fast, default, best = np.mean(gains, axis=0)
    assert fast > default - 0.5
    assert best >= default

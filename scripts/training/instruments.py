"""Simulated instruments. Each takes a scene of its own choosing, and returns it with and without noise.

The truth is the mean that many exposures would have, so a denoiser that keeps the flux can reach it.
"""

import io
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image
from scenes import Scenes, blur, bright_shapes, log_uniform, smooth_field
from scipy import fft, special

from gpudiffuse.noise.channels import OPPONENT

SIZE = 256
LUMA = np.array([0.299, 0.587, 0.114])


class Exposure(NamedTuple):
    """Two arrays of (channel, row, column)."""

    truth: NDArray
    noisy: NDArray
    is_white: bool = False  # whether the network for white, constant Gaussian noise suits it


def _scene(scenes: Scenes, **odds: float) -> NDArray:
    """A scene of one of the kinds named, which are methods of `Scenes`."""
    chances = np.array(list(odds.values()))
    kind = scenes.rng.choice(list(odds), p=chances / chances.sum())
    return getattr(scenes, kind)(SIZE).astype(np.float32)


def _white(rng: Generator, shape: tuple[int, ...]) -> NDArray:
    return rng.standard_normal(shape, np.float32)


def _frequencies(rng: Generator, most_stretch: float = 1) -> NDArray:
    """Each coefficient's frequency in cycles a pixel, perhaps stretched along a random direction."""
    down = fft.fftfreq(SIZE)[:, None]
    across = fft.rfftfreq(SIZE)
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
    stretch = log_uniform(rng, 1, most_stretch)
    along = down * np.cos(angle) + across * np.sin(angle)
    return np.hypot(along * stretch, down * np.sin(angle) - across * np.cos(angle)).astype(np.float32)


def _filtered(image: NDArray, response: NDArray) -> NDArray:
    return fft.irfft2(fft.rfft2(image.astype(np.float32)) * response.astype(np.float32))


def _gaussian_response(frequencies: NDArray, width: float) -> NDArray:
    return np.exp(-2 * (np.pi * width * frequencies) ** 2)


def _grain(rng: Generator, shape: tuple[int, ...], width: float) -> NDArray:
    """Unit noise, blurred by about `width` pixels, perhaps sharpened, with some coarser and some white noise."""
    frequencies = _frequencies(rng, most_stretch=2.5 if rng.random() < 0.2 else 1)
    power = _gaussian_response(frequencies, width) ** 2
    if rng.random() < 0.3:
        power *= (1 - rng.uniform(0, 0.6) * _gaussian_response(frequencies, 1.5)) ** 2
    if rng.random() < 0.5:
        power += log_uniform(rng, 0.1, 3) * _gaussian_response(frequencies, 2.5 * width) ** 2
    power += log_uniform(rng, 0.02, 0.4) ** 2 * power.mean()
    noise = _filtered(_white(rng, shape), np.sqrt(power))
    return noise / noise.std()


def _jpeg(image: NDArray, quality: int, subsampling: int) -> NDArray:
    pixels = image.round().clip(0, 255).astype(np.uint8).transpose(1, 2, 0)
    file = io.BytesIO()
    Image.fromarray(pixels.squeeze()).save(file, "JPEG", quality=int(quality), subsampling=int(subsampling))
    return np.atleast_3d(Image.open(file)).transpose(2, 0, 1).astype(np.float32)


def _in_bytes(image: NDArray) -> NDArray:
    return image.round().clip(0, 255)


def white_noise(scenes: Scenes) -> Exposure:
    """White Gaussian noise, perhaps rounded and clipped."""
    rng = scenes.rng
    truth = _scene(scenes, recoloured=5, busy_photograph=2, page=1.5, gratings=0.7, specimen=1, regions=0.5, tiles=1)
    noisy = truth + log_uniform(rng, 2, 60) * _white(rng, truth.shape)
    if rng.random() < 0.3:
        noisy = _in_bytes(noisy)
    return Exposure(truth, noisy, is_white=True)


def faint_noise_on_texture(scenes: Scenes) -> Exposure:
    """Where the evidence is weak, and the right answer is to do little."""
    truth = _scene(scenes, texture=5, aliased_photograph=1)
    return Exposure(truth, truth + log_uniform(scenes.rng, 1, 14) * _white(scenes.rng, truth.shape), is_white=True)


def no_noise(scenes: Scenes) -> Exposure:
    """Clean pictures, whose right answer is no change."""
    truth = _scene(scenes, busy_photograph=3, texture=3, page=2, gratings=0.7, regions=0.3, specimen=0.3)
    if scenes.rng.random() < 0.7:
        truth = truth.round()
    return Exposure(truth, truth)


def uneven_noise(scenes: Scenes) -> Exposure:
    """Noise that varies with position, as after flat-fielding or in parallel MRI."""
    rng = scenes.rng
    truth = _scene(scenes, photograph=4, busy_photograph=1.5, soft_photograph=1, regions=1)
    field = smooth_field(rng, SIZE, log_uniform(rng, 20, 80))
    shape = rng.random()
    if shape < 0.2:  # a mosaic of two exposures
        field = np.sign(field)
    elif shape < 0.55:  # loud in one part only, as far from the coils or in a vignetted corner
        field = 3 * special.expit(2 * (field - rng.uniform(0.3, 1.5))) - 1.5
    noise = _white(rng, truth.shape) if rng.random() < 0.8 else _grain(rng, truth.shape, rng.uniform(0.4, 0.8))
    return Exposure(truth, truth + log_uniform(rng, 3, 25) * np.exp(rng.uniform(0.2, 0.8) * field) * noise)


def photons(scenes: Scenes) -> Exposure:
    """Photon counting with read noise, from a twentieth of a photon a pixel upwards."""
    rng = scenes.rng
    scene = _scene(scenes, specimen=6, soft_photograph=1.5, recoloured=2, regions=1).clip(0) / 255
    if rng.random() < 0.25:
        scene = scene**2.2
    scene = scene / (scene.mean() + 1e-6) + log_uniform(rng, 0.01, 2)
    truth = scene / scene.mean() * log_uniform(rng, *((0.05, 1) if rng.random() < 0.2 else (1, 200)))
    counts = rng.poisson(truth).astype(np.float32)
    if rng.random() < 0.35:  # a photomultiplier's gain is itself random
        shape = rng.uniform(1, 4)
        counts = rng.gamma(counts * shape + 1e-9, 1 / shape)
    noise = counts - truth
    if rng.random() < 0.75:
        noise += log_uniform(rng, 0.05, 4) * _white(rng, truth.shape)
    if rng.random() < 0.25:  # a scanning microscope's amplifier smears along the line
        noise = blur(noise, (0, rng.uniform(0.3, 0.7)))
    if rng.random() < 0.1:  # each row of a CMOS sensor has its own offset
        noise += noise.std() * rng.uniform(0, 0.15) * _white(rng, (len(truth), SIZE, 1))
    if rng.random() < 0.3:
        gain = 255 / np.quantile(truth + noise, rng.uniform(0.995, 1)).clip(1) * rng.uniform(0.4, 1)
        return Exposure((gain * truth).clip(0, 255), _in_bytes(gain * (truth + noise)))
    return Exposure(truth, truth + noise)


def faint_spots(scenes: Scenes) -> Exposure:
    """Spots a few times as high as the noise. It is white, but the network for white noise would dim them."""
    truth = _scene(scenes, beads=1)
    return Exposure(truth, truth + 255 / log_uniform(scenes.rng, 2, 8) * _white(scenes.rng, truth.shape))


def bright_graphics(scenes: Scenes) -> Exposure:
    """Edges and stars far above noise that is the same everywhere, on an empty ground. They must not ring."""
    rng = scenes.rng
    shapes = sum(log_uniform(rng, 0.3, 1) * bright_shapes(rng, SIZE) for _ in range(rng.integers(1, 3)))
    shapes = shapes + (rng.random() < 0.7) * scenes.beads(SIZE)[0] / 255
    truth = log_uniform(rng, 20, 30000) * shapes * log_uniform(rng, 0.3, 1, (scenes.channels, 1, 1))
    if rng.random() < 0.5:
        return Exposure(truth, truth + _white(rng, truth.shape), is_white=True)
    return Exposure(truth, truth + _grain(rng, truth.shape, rng.uniform(0.4, 1)))


def raw_camera(scenes: Scenes) -> Exposure:
    """A linear sensor in good light, where the shot noise is faint beside the detail."""
    rng = scenes.rng
    scene = _scene(scenes, aliased_photograph=3, busy_photograph=1, texture=1).clip(0) / 255
    truth = scene ** rng.choice([1, 2.2, 2.2]) * log_uniform(rng, 100, 4000) + log_uniform(rng, 0.5, 40)
    return Exposure(truth, rng.poisson(truth) + log_uniform(rng, 0.1, 5) * _white(rng, truth.shape))


def speckle(scenes: Scenes) -> Exposure:
    """Radar, ultrasound and OCT: speckle with its point spread, as intensity, amplitude or logarithm."""
    rng = scenes.rng
    scene = _scene(scenes, regions=3, soft_photograph=2, photograph=2) + log_uniform(rng, 2, 40)
    shape = scene.shape
    if rng.random() < 0.5:
        looks = 1 if rng.random() < 0.5 else log_uniform(rng, 1, 30)
        factor = rng.gamma(looks, 1 / looks, shape)
    else:
        spread = _gaussian_response(_frequencies(rng, most_stretch=2), log_uniform(rng, 0.3, 1.2))
        parts = _filtered(_white(rng, (2 * rng.choice([1, 1, 2, 4]), *shape)), spread)
        factor = (parts**2).mean(axis=0)
    form = rng.random()
    if form < 0.5:
        # The logarithm makes the noise additive, though the detector's own noise softens its dark tail.
        noise = np.log(factor / factor.mean() + log_uniform(rng, 0.01, 0.6))
        truth = blur(scene, rng.uniform(0, 3)) * rng.uniform(0.4, 0.9) + rng.uniform(0, 60)
        # Tissue adds a coarser speckle of its own, which averaging many scans removes as well.
        noise += noise.std() * rng.uniform(0, 0.4) * truth / truth.max() * smooth_field(rng, SIZE, rng.uniform(1, 3))
        level = rng.uniform(15, 45) * (truth / truth.mean()) ** rng.uniform(-0.2, 0.3)
        return Exposure(truth.clip(0, 255), _in_bytes(truth + level * (noise - noise.mean()) / noise.std()))
    if form < 0.75:
        factor = np.sqrt(factor)
    elif rng.random() < 0.5:
        scene = scene**2 / 255
    noisy = scene * factor / factor.mean()
    if rng.random() < 0.4:  # ships and corners reflect steadily
        targets = rng.random(shape[1:]) < log_uniform(rng, 2e-4, 2e-3)
        heights = scene * log_uniform(rng, 15, 2000, shape[1:]) ** (0.6 if form < 0.75 else 1)
        scene = np.where(targets, heights, scene)
        noisy = np.where(targets, heights, noisy)
    return Exposure(scene, noisy)


def tomography(scenes: Scenes) -> Exposure:
    """CT: noise shaped by a ramp filter, in streaks along the most absorbing paths, and weaker in air."""
    rng = scenes.rng
    truth = _scene(scenes, regions=2, soft_photograph=1)
    frequencies = _frequencies(rng)
    ramp = np.sqrt(frequencies + log_uniform(rng, 0.01, 0.5)) * _gaussian_response(frequencies, rng.uniform(0.1, 0.9))
    noise = np.zeros(truth.shape)
    for _ in range(2):
        streaks = _filtered(_white(rng, truth.shape), ramp * _gaussian_response(_frequencies(rng, 6), 0.3))
        noise += streaks / streaks.std() * np.exp(rng.uniform(0, 0.4) * smooth_field(rng, SIZE, 50))
    level = log_uniform(rng, 1.5, 20) * ((truth + 20) / (truth.mean() + 20)) ** rng.uniform(0, 0.3)
    return Exposure(truth, truth + level * noise)


def magnitude_mri(scenes: Scenes) -> Exposure:
    """The magnitude of a complex image with Gaussian noise, which is Rician."""
    rng = scenes.rng
    scene = _scene(scenes, regions=1, soft_photograph=1) * (smooth_field(rng, SIZE, 50) > rng.uniform(-2, 0))
    sigma = log_uniform(rng, 3, 35)
    real, imaginary = sigma * _white(rng, (2, *scene.shape))
    t = (scene / sigma) ** 2 / 4
    mean = sigma * np.sqrt(np.pi / 2) * ((1 + 2 * t) * special.i0e(t) + 2 * t * special.i1e(t))
    return Exposure(mean, np.hypot(scene + real, imaginary))


def grain(scenes: Scenes) -> Exposure:
    """Correlated noise that follows a tone curve: film, rescaled images, and cameras on microscopes."""
    rng = scenes.rng
    truth = _scene(scenes, soft_photograph=4, photograph=2, specimen=3 if scenes.channels == 1 else 1, page=0.3)
    width = log_uniform(rng, 0.4, 1.1 if rng.random() < 0.85 else 2)
    noise = _grain(rng, truth.shape, width)
    if len(truth) == 3 and rng.random() < 0.8:
        noise[1:] = _grain(rng, noise[1:].shape, width * log_uniform(rng, 1, 2.5)) * log_uniform(rng, 0.2, 1.3)
        noise = np.tensordot(OPPONENT.T, noise, 1)
    tone = np.interp(truth, np.linspace(0, 255, 5), log_uniform(rng, 0.65, 1.5, 5))
    if rng.random() < 0.4:
        tone = np.sqrt((truth + log_uniform(rng, 3, 100)) / (truth.mean() + 30))
    truth = truth * log_uniform(rng, 0.3, 1) + rng.uniform(0, 20)
    noisy = truth + log_uniform(rng, 2, 25) * tone * noise
    if rng.random() < 0.15:
        noisy = _jpeg(noisy, rng.integers(75, 98), subsampling=2)
    elif rng.random() < 0.6:
        noisy = _in_bytes(noisy)
    return Exposure(truth, noisy)


def camera(scenes: Scenes) -> Exposure:
    """A camera at high ISO, from its colour mosaic, through its own noise reduction, to JPEG."""
    rng = scenes.rng
    truth = scenes.soft_photograph(SIZE, most_zoom=4) * rng.uniform(0.5, 1) + rng.uniform(0, 15)
    colour = np.broadcast_to(truth, (3, SIZE, SIZE))
    linear = (colour / 255) ** 2.2

    saturation = rng.uniform(1.1, 1.8)
    balance = np.array([rng.uniform(1.5, 2.4), 1, rng.uniform(1.3, 2.2)])[:, None, None]
    to_rgb = saturation * np.eye(3) + (1 - saturation) * np.array([0.25, 0.6, 0.15])
    sites = (np.indices((SIZE, SIZE)) % 2).sum(axis=0) == np.arange(3)[:, None, None]
    raw = (np.tensordot(np.linalg.inv(to_rgb), linear, 1) / balance).clip(0)
    raw_noise = np.sqrt(raw + log_uniform(rng, 3e-4, 2e-2)) * _white(rng, (SIZE, SIZE)) * balance * sites

    # Demosaicing interpolates green, and then the differences from green.
    def interpolated(values: NDArray, site: NDArray) -> NDArray:
        return blur(values * site, 0.6) / blur(site.astype(np.float32), 0.6)

    mosaic = raw_noise.sum(axis=0).astype(np.float32)
    green = interpolated(mosaic, sites[1])
    planes = np.array([green + interpolated(mosaic - green, site) for site in sites])
    tone_slope = (linear + log_uniform(rng, 0.005, 0.1)) ** (1 / 2.2 - 1)
    noise = np.tensordot(to_rgb, planes, 1) * tone_slope

    # The camera's own noise reduction takes most of the fine noise, and leaves blotches.
    frequencies = _frequencies(rng)

    def reduced(part: NDArray, least_width: float, most_width: float) -> NDArray:
        knee = 1 / (2 * np.pi * log_uniform(rng, least_width, most_width))
        return _filtered(part, (1 + (frequencies / knee) ** 2) ** -rng.uniform(0.4, 1.2))

    luma = np.tensordot(LUMA, noise, 1)
    chroma = reduced(noise - luma, 0.7, 8)
    luma = reduced(luma, 0.1, 2)
    luma /= luma.std()
    if rng.random() < 0.4:  # it leaves the strongest specks, and spares edges
        luma *= 1 - rng.uniform(0, 0.6) * np.exp(-(luma**2))
        edges = blur(np.hypot(*np.gradient(truth.mean(axis=0))), 1.5)
        luma *= 1 + rng.uniform(0, 1) * edges / (edges + 4)
    noise = luma + (len(truth) == 3) * chroma[: len(truth)] / chroma.std() * log_uniform(rng, 0.3, 1.5)
    noisy = truth + log_uniform(rng, 1.2, 9) * noise
    if rng.random() < 0.25:
        return Exposure(truth.clip(0, 255), _in_bytes(noisy))
    subsampling = rng.choice([0, 1, 2, 2])
    if rng.random() < 0.3:  # it was saved a second time
        noisy = _jpeg(noisy, rng.integers(92, 100), subsampling=1)
    quality = rng.integers(72, 100)
    return Exposure(_jpeg(truth, 100, subsampling), _jpeg(noisy, quality, subsampling))


# How often each instrument is used, for grey and for colour.
ODDS = {
    white_noise: (12, 12),
    faint_noise_on_texture: (14, 9),
    no_noise: (7, 7),
    uneven_noise: (10, 6),
    photons: (34, 15),
    faint_spots: (3, 0.5),
    bright_graphics: (5, 4),
    raw_camera: (11, 6),
    speckle: (20, 3),
    tomography: (5, 0),
    magnitude_mri: (3, 0),
    grain: (13, 14),
    camera: (9, 40),
}


def expose(scenes: Scenes) -> Exposure:
    """An exposure from any instrument, perhaps with lamps or stars, blank regions, or inverted."""
    rng = scenes.rng
    odds = np.array(list(ODDS.values()))[:, int(scenes.channels == 3)]
    instrument = rng.choice(list(ODDS), p=odds / odds.sum())
    truth, noisy, is_white = instrument(scenes)
    if rng.random() < 0.08:
        height = log_uniform(rng, 10, 3000) * ((noisy - truth).std() + 0.5)
        shapes = height * bright_shapes(rng, SIZE) * log_uniform(rng, 0.5, 1, (len(truth), 1, 1))
        truth = truth + shapes
        noisy = noisy + shapes
    if rng.random() < 0.08:
        blank = smooth_field(rng, SIZE, log_uniform(rng, 15, 60)) > rng.uniform(-0.7, 1.5)
        fill = rng.choice([noisy.min(), np.median(noisy), noisy.max()])
        truth = np.where(blank, fill, truth)
        noisy = np.where(blank, fill, noisy)
    sign = -1 if rng.random() < 0.06 else 1
    return Exposure(sign * truth.astype(np.float32), sign * noisy.astype(np.float32), is_white)

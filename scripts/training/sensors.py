"""Batches with synthetic sensor noise, seen through the library's own blind estimate.

The network thus learns what the estimate's descriptors mean, errors included, and that a nearly
clean picture is best left alone.
"""

import io

import numpy as np
from pictures import OPPONENT, PATCH, bright_shapes, log_uniform
from PIL import Image
from scipy import ndimage

from gpudiffuse.noise.estimate import estimate, spectra_of
from gpudiffuse.noise.stabiliser import Stabiliser
from gpudiffuse.noise.survey import Extent, Lattice, Survey, pick

SIZE = 272


def _correlated(rng, shape, width):
    """Unit noise, blurred by about `width` pixels, then perhaps sharpened and mixed with white noise."""
    white = rng.standard_normal(shape)
    stretch = log_uniform(rng, 0.3, 1.5) if rng.random() < 0.15 else 1
    noise = ndimage.gaussian_filter(white, (0, width * stretch, width))
    if rng.random() < 0.4:
        noise -= rng.uniform(0, 0.6) * ndimage.gaussian_filter(noise, (0, 1.5, 1.5))
    if rng.random() < 0.5:
        coarse = ndimage.gaussian_filter(rng.standard_normal(shape), (0, 2.5 * width, 2.5 * width))
        noise += rng.uniform(0, 0.6) * noise.std() / coarse.std() * coarse
    return noise / noise.std() + log_uniform(rng, 0.02, 0.4) * rng.standard_normal(shape)


def _softened(rng, clean, chance, most=2.5):
    """Optics that oversample, as microscopes and large sensors do."""
    if rng.random() > chance:
        return clean
    zoom = log_uniform(rng, 1, most)
    blur = zoom * rng.uniform(0.45, 0.8)
    larger = ndimage.zoom(clean[:, : int(SIZE / zoom) + 2, : int(SIZE / zoom) + 2], (1, zoom, zoom), order=1)
    return ndimage.gaussian_filter(larger[:, :SIZE, :SIZE], (0, blur, blur))


def _fluorescence(rng, clean):
    """Mostly dark, with bright shapes, or with thin bright lines where the picture has edges."""
    clean = clean.clip(0) / 255
    if rng.random() < 0.4:
        clean = clean * np.abs(clean - ndimage.gaussian_filter(clean, (0, 3, 3))) * 4
    clean = _softened(rng, clean ** rng.uniform(1, 3), 0.85, most=3.5)
    return clean / (clean.mean() + 1e-6) + log_uniform(rng, 0.03, 2)


def _photons(rng, clean):
    clean = _fluorescence(rng, clean) if rng.random() < 0.7 else clean.clip(0) + log_uniform(rng, 1, 50)
    clean *= log_uniform(rng, 0.7, 100) / clean.mean()
    counts = rng.poisson(clean)
    multiplied = rng.gamma(counts * 3 + 1e-9, 1 / 3) if rng.random() < 0.5 else counts  # as a photomultiplier does
    return clean, multiplied + log_uniform(rng, 0.05, 1.5) * rng.standard_normal(clean.shape)


def _speckle(rng, clean):
    clean, looks = _softened(rng, clean, 0.3).clip(0) + 10, log_uniform(rng, 1, 30)
    if rng.random() < 0.3:
        return clean, clean * np.exp(
            _correlated(rng, clean.shape, rng.uniform(0.5, 1.5)) / looks**0.5 / 2 - 1 / looks / 8
        )
    return clean, clean * rng.gamma(looks, 1 / looks, clean.shape)


def _camera(rng, clean):
    clean, width = _softened(rng, clean, 0.6), log_uniform(rng, 0.45, 1.1 if rng.random() < 0.85 else 2)
    noise = _correlated(rng, clean.shape, width)
    if rng.random() < (0.35 if len(clean) == 1 else 0.1):  # a camera on a microscope
        clean = _fluorescence(rng, clean)
        return clean, clean + noise * (clean.std() + 1e-3) * log_uniform(rng, 0.15, 2)
    if len(clean) == 3 and rng.random() < 0.85:
        chroma = _correlated(rng, noise[1:].shape, width * log_uniform(rng, 1, 2.5))
        noise[1:] = chroma * log_uniform(rng, 0.3, 1.2)
        noise = np.tensordot(OPPONENT.T, noise, 1)
    tone = np.interp(clean, np.linspace(0, 255, 5), log_uniform(rng, 0.65, 1.5, 5))
    sigma = log_uniform(rng, 2, 15) if rng.random() < 0.7 else log_uniform(rng, 10, 60)
    noisy = clean + sigma * tone * noise
    return clean, (noisy.round().clip(0, 255) if sigma < 15 else noisy)


def _developed(rng, clean):
    """A raw mosaic with photon noise, developed as a camera does; the truth is the same without noise."""
    linear = (_softened(rng, clean, 0.85, most=3).clip(0) / 255) ** 2.2
    saturation, balance = rng.uniform(1.1, 1.8), np.array([rng.uniform(1.5, 2.4), 1, rng.uniform(1.3, 2.2)])
    to_rgb = (saturation * np.eye(3) + (1 - saturation) * np.array([0.25, 0.6, 0.15])) * balance
    y, x = np.indices(linear.shape[1:]) % 2
    sites = np.array([y + x == 0, y + x == 1, y + x == 2])
    raw = (np.tensordot(np.linalg.inv(to_rgb), linear, 1) * sites).sum(axis=0).clip(0)
    gain = log_uniform(rng, 1e-4, 4e-3)
    noise = np.sqrt(gain * raw + (gain * rng.uniform(0.5, 3)) ** 2) * rng.standard_normal(raw.shape)
    luma_blur, chroma_blur, sharpening = rng.uniform(0.2, 0.9), log_uniform(rng, 0.6, 3.5), rng.uniform(0, 1)

    def spread(values, site):
        return ndimage.gaussian_filter(values * site, 0.6) / ndimage.gaussian_filter(1.0 * site, 0.6)

    def develop(mosaic):
        mosaic = mosaic * np.tensordot(balance, sites, 1)
        green = spread(mosaic, sites[1])
        planes = np.array([green + spread(mosaic - green, site) for site in sites]) / balance[:, None, None]
        toned = 255 * ((np.tensordot(to_rgb, planes, 1).clip(0, 1) + 0.003) ** (1 / 2.2) - 0.07) / 0.932
        luma = np.tensordot([0.3, 0.59, 0.11], toned, 1)
        chroma = ndimage.gaussian_filter(toned - luma, (0, chroma_blur, chroma_blur))
        luma = ndimage.gaussian_filter(luma, luma_blur)
        return (luma + sharpening * (luma - ndimage.gaussian_filter(luma, 1.2)) + chroma).clip(0, 255)

    noisy = Image.fromarray(develop(raw + noise).round().astype(np.uint8).transpose(1, 2, 0))
    if rng.random() < 0.7:
        noisy.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(88, 100)), subsampling=int(rng.integers(3)))
        noisy = Image.open(file)
    return develop(raw), np.asarray(noisy).transpose(2, 0, 1)


def _with_gratings(rng, clean):
    """Straight or curved, all over the picture, where the estimate may take them for noise."""
    y, x = np.indices(clean.shape[1:]) - rng.uniform(0, SIZE, (2, 1, 1))
    clean = 128 + (clean - 128) * rng.random() ** 2
    for _ in range(rng.integers(1, 3)):
        angle, bend = rng.uniform(0, np.pi), rng.choice([0, rng.random(), 1])
        distance = (1 - bend) * (x * np.cos(angle) + y * np.sin(angle)) + bend * np.hypot(x, y)
        clean = clean + log_uniform(rng, 3, 50) * np.sin(log_uniform(rng, 0.4, 2.2) * distance)
    return clean.clip(0, 255)


def _white(rng, clean):
    return clean, clean + log_uniform(rng, 2, 25) * rng.standard_normal(clean.shape)


def _nearly_clean(rng, clean):
    return clean, (clean + log_uniform(rng, 0.5, 2) * _correlated(rng, clean.shape, rng.uniform(0.3, 0.9))).round()


def _example(pictures):
    """(target, input, descriptors) in the network's units; None if the noise is taken as white and constant."""
    rng = pictures.rng
    chances = [0.38, 0.08, 0.46, 0, 0.08] if pictures.channels == 1 else [0.17, 0.04, 0.27, 0.45, 0.07]
    sensor, clean = rng.choice([_photons, _speckle, _camera, _developed, _nearly_clean], p=chances), pictures.crop(SIZE)
    if rng.random() < 0.12:
        clean, sensor = _with_gratings(rng, clean), rng.choice([sensor, _white])
    clean, noisy = sensor(rng, clean)
    noisy = noisy[None].astype(np.float32)
    extent = Extent.of(noisy)
    lattice = Lattice.for_noise(extent.box[0], len(clean))
    survey = Survey.of(lattice, pick(noisy, lattice.indices), None, extent.low.astype(float), extent.high.astype(float))
    noise = estimate(survey[0], spectra_of(survey[0]))
    if noise._descriptors is None or len(noise._descriptors) != len(clean):
        return None
    stabiliser = Stabiliser.fitted(survey, noise, 1.0)
    there, back = stabiliser.there, stabiliser.back
    mixing = np.eye(1) if stabiliser.mixing is None else stabiliser.mixing[0]
    # The target is what the way back would turn into the clean picture.
    target = [np.interp(plane, back.y[0, c], back.x[0, c]) for c, plane in enumerate(clean)]
    given = [np.interp(plane, there.x[0, c], there.y[0, c]) for c, plane in enumerate(noisy[0])]
    return *(
        np.tensordot(mixing, planes, 1).astype(np.float32) for planes in (target, given)
    ), noise._descriptors.ravel()


def real_batches(pictures, count):
    """Yields (clean, noisy, descriptors), drawn from a pool of examples that is slowly renewed."""
    rng, pool = pictures.rng, []
    while True:
        while len(pool) < 150:
            pool += filter(None, [_example(pictures)])
        for _ in range(4 * pictures.channels):
            batch = []
            for target, given, descriptors in (pool[i] for i in rng.integers(len(pool), size=count)):
                y, x = rng.integers(SIZE - PATCH, size=2)
                window = np.s_[:, y : y + PATCH, x : x + PATCH]
                shapes = bright_shapes(rng, pictures.channels)
                batch.append((target[window] + shapes, given[window] + shapes, descriptors))
            yield tuple(np.array(part, np.float32) for part in zip(*batch, strict=True))
        pool.pop(0)

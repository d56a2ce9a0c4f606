"""A simulated noisy image from each field, with the range in which to show it. Real ones may not be redistributed."""

import io

import numpy as np
import skimage.data
import skimage.transform
from PIL import Image
from scipy import ndimage

SIDE = 320
RNG = np.random.default_rng(3)


def field(width):
    """A smooth random plane with unit variance."""
    plane = ndimage.gaussian_filter(RNG.standard_normal((SIDE, SIDE)), width)
    return plane / plane.std()


def camera():
    grain = ndimage.gaussian_filter(RNG.standard_normal((SIDE, SIDE, 3)), (0.8, 0.8, 0.6))
    noisy = skimage.data.coffee()[60 : 60 + SIDE, 230 : 230 + SIDE] * 0.8 + 20 + 9 * grain / grain.std()
    Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=85)
    return np.asarray(Image.open(file)), (0, 255)


def fluorescence():
    membranes = np.exp(-((6 * field(9)) ** 2)) * np.exp(0.4 * field(15))
    return RNG.poisson(0.3 + 6 * ndimage.gaussian_filter(membranes, 0.8)), (0, 7)


def tomography():
    body = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIDE, SIDE))
    rays = skimage.transform.radon(body, np.arange(0, 180, 0.5))
    rays += 0.9 * np.exp(rays / rays.max() - 1) * RNG.standard_normal(rays.shape)
    return skimage.transform.iradon(rays, np.arange(0, 180, 0.5), circle=False, output_size=SIDE), (0, 0.45)


def radar():
    plots = np.array([1, 2.2, 0.4, 1.5])[(field(12) > 0.3) + 2 * (field(20) > 0.5)]
    plots[RNG.random(plots.shape) < 3e-4] = 30
    return plots * RNG.rayleigh(0.8, plots.shape), (0, 3)


def star_field():
    stars = (RNG.random((SIDE, SIDE)) < 1e-3) * 10 ** RNG.uniform(2, 4.5, (SIDE, SIDE))
    nebula = 7 * np.exp(0.7 * field(30) + 0.25 * field(6))
    return RNG.poisson(100 + nebula + ndimage.gaussian_filter(stars, 1.3)), (90, 150)


BY_GUIDE = {
    "photographs": camera,
    "microscopy": fluorescence,
    "medical": tomography,
    "remote-sensing": radar,
    "astronomy": star_field,
}

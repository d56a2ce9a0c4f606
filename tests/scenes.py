"""Images and measurements that many tests share."""

import functools
import subprocess
import sys

import numpy as np
import skimage.data
from PIL import Image
from scipy import ndimage

import gpudiffuse as gd


@functools.cache
def _camera():
    return skimage.data.camera().astype(float)


def photograph(rows=96, columns=131):
    return _camera()[90 : 90 + rows, 180 : 180 + columns].copy()


def colour_picture(name, side):
    """The middle of one of scikit-image's pictures, from 0 to 1."""
    image = getattr(skimage.data, name)() / 255
    top, left = ((length - side) // 2 for length in image.shape[:2])
    return image[top : top + side, left : left + side]


def grey_picture(name, side):
    return np.atleast_3d(colour_picture(name, side)).mean(axis=2)


def blobs(shape, seed, width=5):
    """Islands of 1 on a ground of 0, with soft edges."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return ndimage.gaussian_filter(1.0 * (field - field.mean() > field.std()), 1.0)


def shapes(shape):
    """Steps and ramps from about 60 to 200, on any number of axes."""
    position = sum(index * (axis + 2) for axis, index in enumerate(np.indices(shape))) / (len(shape) + 1)
    return 60.0 + 100 * (position // 9 % 2) + 4 * (position % 9)


def noisy(image, sigma=15.0, seed=0):
    return gd.noise.gaussian(image, sigma, seed=seed)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def gain(truth, image, result):
    """Decibels of error removed."""
    truth = np.asarray(truth, float)
    return 20 * np.log10(rms(image - truth) / rms(result - truth))


def streamed(folder, image, memory, *arguments, **keywords):
    np.save(folder / "in.npy", image)
    gd.io.denoise_file(folder / "in.npy", folder / "out.npy", *arguments, memory=memory, overwrite=True, **keywords)
    return np.load(folder / "out.npy")


def load(path):
    with Image.open(path) as image:
        return np.asarray(image)


def mean_psnr(folder, sigma, method="auto", **keywords):
    images = [load(path) for path in sorted(folder.iterdir())]
    results = (gd.denoise(noisy(image, sigma, seed), method, **keywords) for seed, image in enumerate(images))
    return np.mean([gd.metrics.psnr(image, result) for image, result in zip(images, results, strict=True)])


def python(code, *arguments, check=True, **settings):
    """Run code in a new interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, timeout=300, **settings
    )
    assert not check or done.returncode == 0, done.stderr
    return done

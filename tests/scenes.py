"""Images and measurements that many tests share."""

import functools
import subprocess
import sys

import numpy as np
import skimage.data
from PIL import Image

import gpudiffuse as gd


@functools.cache
def _camera():
    return skimage.data.camera().astype(float)


def photograph(rows=96, columns=131):
    return _camera()[90 : 90 + rows, 180 : 180 + columns].copy()


def shapes(shape):
    """Steps and ramps from about 60 to 200, on any number of axes."""
    position = sum(index * (axis + 2) for axis, index in enumerate(np.indices(shape))) / (len(shape) + 1)
    return 60.0 + 100 * (position // 9 % 2) + 4 * (position % 9)


def noisy(image, sigma=15.0, seed=0):
    return gd.noise.gaussian(image, sigma, seed=seed)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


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

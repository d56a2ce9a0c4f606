"""Drawn scenes from 0 to 1, each of the kind that one method is meant for. The benchmarks use them too."""

import numpy as np
from scipy import ndimage

import gpudiffuse as gd


def ramps_with_steps(side=192):
    """Two planes of opposite tilt, and a raised, tilted disc."""
    y, x = np.indices((side, side)) / side
    image = np.where(x < 0.55, 0.1 + 0.9 * x + 0.2 * y, 1.0 - 0.5 * x - 0.4 * y)
    return np.where(np.hypot(x - 0.4, y - 0.6) < 0.2, 1.5 - 1.4 * y, image)


def dense_fibres(side=192, period=7.0, angle=0.0):
    """Wavy stripes side by side, as in a fingerprint, turned about the centre."""
    down, across = np.indices((side, side)) - (side - 1) / 2
    y = down * np.cos(angle) - across * np.sin(angle)
    x = down * np.sin(angle) + across * np.cos(angle)
    return 0.5 + 0.3 * np.sin(2 * np.pi * (y + 12 * np.sin(x / 25) + x**2 / 500) / period)


def sparse_fibres(side=192, count=14, seed=0):
    """Thin bright curves that cross, on a flat ground."""
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, (count, 1)) + np.outer(rng.normal(0, 1, count), np.linspace(-2, 2, 6 * side))
    paths = np.cumsum([np.sin(angles), np.cos(angles)], axis=2) / 4
    paths += rng.uniform(0, side, (2, count, 1)) - paths[:, :, 3 * side, None]
    drawn = np.histogram2d(*paths.reshape(2, -1), 4 * side, [(0, side)] * 2)[0]
    return 0.2 + 7 * ndimage.gaussian_filter(drawn, 4.5)[::4, ::4].clip(max=0.12)


def flat_regions(side=192):
    """Four fields of brightness, and a disc."""
    y, x = np.indices((side, side)) / side
    fields = np.array([[0.15, 0.5], [0.9, 0.3]])[(y > 0.5).astype(int), (x > 0.5).astype(int)]
    return np.where(np.hypot(x - 0.3, y - 0.3) < 0.13, 0.7, fields)


def tubes_or_sheets(kind, side=40):
    """A volume of gently bent, slanted sheets, or of the tubes where two families of them cross."""
    z, y, x = np.indices((side,) * 3)
    sheets = 0.5 + 0.5 * np.sin(0.7 * z + 0.3 * y + 0.2 * x + np.sin(x / 9))
    if kind == "sheets":
        return 0.1 + 0.8 * sheets
    return 0.1 + 0.8 * sheets * (0.5 + 0.5 * np.sin(0.7 * y - 0.3 * z + 0.25 * x + np.cos(x / 11)))


def rotation_error(method, degrees, side=160, sigma=0.1):
    """How far the result of turned fibres is from the turned result, as a root mean square in units of the noise.

    The noise is blurred a little, as white noise cannot be turned on a grid.
    """
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side, side)), 1)
    image = dense_fibres(side) + sigma * noise / noise.std()
    options = gd.explain(image, method, sigma=sigma).options

    def turned(plane):
        return ndimage.rotate(plane, degrees, reshape=False, order=5, mode="reflect")

    first, second = (gd.denoise(each, method, sigma=sigma, **options) for each in (image, turned(image)))
    middle = slice(side // 4, -side // 4)
    return float(np.sqrt(np.mean((turned(first) - second)[middle, middle] ** 2))) / sigma

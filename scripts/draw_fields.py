"""Draws docs/fields.jpg: a simulated image from each field, above what the default makes of it.

python scripts/draw_fields.py

The real sets may not be redistributed. It needs the extra `test`.
"""

import io
from pathlib import Path

import numpy as np
import skimage.data
import skimage.transform
from PIL import Image, ImageDraw
from scipy import ndimage

import gpudiffuse as gd

SIDE = 224
CAPTION_HEIGHT = 16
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


def coherence_tomography():
    depth = np.arange(SIDE)[:, None] + 9 * field(40)[0]
    layers = np.array([30, 170, 110, 70, 120, 55, 190, 90, 40])[
        np.searchsorted([45, 60, 85, 105, 120, 150, 165, 195], depth)
    ]
    speckle = np.log(RNG.exponential(size=layers.shape) + 0.2)
    return (ndimage.gaussian_filter(1.0 * layers, 1.2) + 30 * speckle / speckle.std()).clip(0, 255), (0, 230)


FIELDS = {
    "camera JPEG": camera,
    "fluorescence": fluorescence,
    "CT": tomography,
    "SAR": radar,
    "OCT": coherence_tomography,
}

sheet = Image.new("RGB", (len(FIELDS) * (SIDE + 2), 2 * (SIDE + 1) + CAPTION_HEIGHT), "white")
for column, (name, simulate) in enumerate(FIELDS.items()):
    noisy, (black, white) = simulate()
    left = column * (SIDE + 2)
    ImageDraw.Draw(sheet).text((left + 2, 2), name, "black")
    for row, image in enumerate((noisy, gd.denoise(noisy, dtype="float32"))):
        shown = (255 * ((image - 1.0 * black) / (white - black)).clip(0, 1)).astype(np.uint8)
        sheet.paste(Image.fromarray(shown), (left, CAPTION_HEIGHT + row * (SIDE + 2)))
sheet.save(Path(__file__).parents[1] / "docs/fields.jpg", quality=88)

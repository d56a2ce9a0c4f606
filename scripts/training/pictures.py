"""Clean training pictures, and batches with white Gaussian noise."""

import os
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

PATCH = 48
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


class Pictures:
    """Random crops of the images in train/, at three scales, as (channel, row, column) from 0 to 255."""

    def __init__(self, channels, rng):
        self.channels, self.rng, self.images = channels, rng, []
        for path in sorted(Path(os.environ["GPUDIFFUSE_DATA"], "train").glob("*/*")):
            image = Image.open(path).convert("L" if channels == 1 else "RGB")
            for scale in (1, 0.7, 0.5):
                resized = image.resize((int(image.width * scale), int(image.height * scale)), Image.BICUBIC)
                self.images.append(np.atleast_3d(resized).transpose(2, 0, 1))

    def plain_crop(self, size):
        rng = self.rng
        while min((image := self.images[rng.integers(len(self.images))]).shape[1:]) < size:
            pass
        y, x = (rng.integers(n - size + 1) for n in image.shape[1:])
        crop = np.rot90(image[:, y : y + size, x : x + size], rng.integers(4), axes=(1, 2))
        return crop[:, :: rng.choice([-1, 1])].astype(np.float32)

    def crop(self, size):
        """Three channels are mostly RGB, but also stand for unrelated stains and for a volume's slices."""
        rng, kind = self.rng, self.rng.random()
        if self.channels == 1 or kind < 0.62:
            return self.plain_crop(size)
        if kind < 0.85:
            return rng.permutation(self.plain_crop(size)) * log_uniform(rng, 0.6, 1.4, (3, 1, 1))
        if kind < 0.9:
            return np.stack([self.plain_crop(size)[1] for _ in range(3)])
        middle, motion = self.plain_crop(size)[1], rng.normal(0, 0.7, 2)
        fading = self.plain_crop(size)[1] * rng.uniform(0, 0.2)
        return np.stack([ndimage.shift(middle, k * motion, mode="nearest") + k * fading for k in (-1, 0, 1)])


def bright_shapes(rng, channels):
    """Mostly nothing; else edges, lines or points up to thousands of times the noise, as in 16-bit data."""
    if rng.random() > 0.12:
        return 0.0
    kind, field = rng.random(), ndimage.gaussian_filter(rng.standard_normal((PATCH, PATCH)), rng.uniform(4, 12))
    if kind < 0.35:
        shapes = field > np.quantile(field, rng.uniform(0.2, 0.8))
    elif kind < 0.5:
        shapes = abs(field - field.mean()) < 0.15 * field.std()
    elif kind < 0.75:
        shapes = np.logical_xor.outer(*(np.cumsum(rng.random((2, PATCH)) < 0.04, axis=1) % 2))
    else:
        shapes = rng.random((PATCH, PATCH)) < 0.002
    shapes = ndimage.gaussian_filter(1.0 * shapes, 0 if rng.random() < 0.35 else rng.uniform(0.3, 2.5))
    tint = np.append(1, rng.normal(0, 0.5, channels - 1))[:, None, None]
    return log_uniform(rng, 10, 1500) * tint * shapes / (shapes.max() or 1)


def white_batches(pictures, count):
    """Yields (clean, noisy, no descriptors) in units of the noise, favouring patches with structure."""
    rng = pictures.rng
    while True:
        patches = []
        while len(patches) < count:
            patch = pictures.crop(PATCH)
            patch = patch - patch.mean(axis=(1, 2), keepdims=True)
            if rng.random() < patch.std() / 30 + 0.1:
                patch = np.tensordot(OPPONENT, patch, 1) if len(patch) == 3 else patch
                sigma = log_uniform(rng, 8, 65) if rng.random() < 0.9 else log_uniform(rng, 2, 8)
                patches.append(patch / sigma + bright_shapes(rng, len(patch)))
        clean = np.array(patches, np.float32)
        yield clean, clean + rng.standard_normal(clean.shape, np.float32), None

"""Clean scenes to train on: crops of the photographs in GPUDIFFUSE_DATA/train, and generated ones.

A scene is (channel, row, column), from 0 to 255.
"""

import os
import string
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

SCALES = (1, 0.7, 0.5, 0.33)  # reducing a photograph hides its own noise, and crowds its detail
CHANCE_OF_STRIPES = 0.04
CHANCE_OF_OCCLUSION = 0.1


def log_uniform(rng: Generator, low: float, high: float, size: int | tuple[int, ...] | None = None) -> NDArray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def blur(image: NDArray, width: float | tuple[float, float]) -> NDArray:
    """A Gaussian blur of the last two axes."""
    return ndimage.gaussian_filter(image, width, axes=(-2, -1), truncate=3)


def smooth_field(rng: Generator, size: int, width: float) -> NDArray:
    """A random plane with unit variance, whose features are about `width` pixels across."""
    step = max(1, int(width / 2))
    coarse = blur(rng.standard_normal((size // step + 2,) * 2, np.float32), width / step)
    field = np.asarray(Image.fromarray(coarse).resize((len(coarse) * step,) * 2, Image.BICUBIC))[:size, :size]
    return (field - field.mean()) / field.std()


class Scenes:
    """Draws scenes with one or three channels."""

    def __init__(self, channels: int, rng: Generator) -> None:
        self.channels = channels
        self.rng = rng
        self.photographs = []
        for path in sorted(Path(os.environ["GPUDIFFUSE_DATA"], "train").glob("*/*")):
            image = Image.open(path).convert({1: "L", 3: "RGB"}[channels])
            for scale in SCALES:
                reduced = image.resize((int(image.width * scale), int(image.height * scale)), Image.BICUBIC)
                self.photographs.append(np.atleast_3d(reduced).transpose(2, 0, 1))

    def photograph(self, size: int) -> NDArray:
        """A crop, turned and flipped at random."""
        rng = self.rng
        large_enough = [image for image in self.photographs if min(image.shape[1:]) >= size]
        image = large_enough[rng.integers(len(large_enough))]
        top, left = (rng.integers(length - size + 1) for length in image.shape[1:])
        crop = np.rot90(image[:, top : top + size, left : left + size], rng.integers(4), axes=(1, 2))
        return crop[:, :: rng.choice([-1, 1])].astype(np.float32)

    def busy_photograph(self, size: int, tries: int = 12) -> NDArray:
        """Of several crops, the one with the fewest quiet parts."""

        def quiet_level(crop: NDArray) -> float:
            return np.quantile(blur(np.abs(np.diff(crop[0, ::4], axis=1))[:, ::2], 2), 0.15)

        return max((self.photograph(size) for _ in range(tries)), key=quiet_level)

    def aliased_photograph(self, size: int) -> NDArray:
        """Every other pixel of a photograph, as one colour of a mosaic has. Its detail looks much like noise."""
        return self.busy_photograph(2 * size, tries=int(self.rng.integers(1, 8)))[:, ::2, ::2]

    def texture(self, size: int) -> NDArray:
        """A busy crop, a generated texture, or a collage of smaller crops, which are easier to find all busy."""
        makers = [self.busy_photograph, self._surface, self._surface, self._surface, self._fur, self._screen, None]
        if maker := makers[self.rng.integers(len(makers))]:
            return maker(size)
        parts = [self.busy_photograph(size // 2) for _ in range(4)]
        return np.block([parts[:2], parts[2:]])

    def _surface(self, size: int) -> NDArray:
        """Plaster, turf or cloth in a sharp photograph: relief at every scale, patchy, and lit from one side."""
        rng = self.rng
        down = np.fft.fftfreq(size)[:, None] * log_uniform(rng, 0.5, 2)
        across = np.fft.rfftfreq(size)
        frequencies = np.hypot(down, across) + log_uniform(rng, 0.01, 0.2)
        angle = rng.uniform(0, np.pi)
        lighting = 1 + rng.uniform(0, 2) * np.abs(down * np.cos(angle) + across * np.sin(angle)) / frequencies
        lens = np.exp(-((frequencies * rng.uniform(0, 1.6)) ** 2))
        grains = rng.standard_normal((size, size)) * np.exp(rng.uniform(0, 0.7) * smooth_field(rng, size, 0.8))
        relief = np.fft.irfft2(np.fft.rfft2(grains) * lighting * lens / frequencies ** rng.uniform(0.35, 1.1))
        relief *= np.exp(rng.uniform(0.03, 0.3) * smooth_field(rng, size, log_uniform(rng, 3, 25))) / relief.std()
        base = self.photograph(size)
        base = base.mean() + (base - base.mean()) * rng.uniform(0.2, 1)
        return (base + log_uniform(rng, 0.02, 0.35) * relief * np.sqrt(base * (265 - base))).clip(0, 255)

    def _fur(self, size: int) -> NDArray:
        """Strands that cover each other, drawn large and then reduced."""
        rng = self.rng
        sheet = Image.new("L", (2 * size, 2 * size), 100)
        draw = ImageDraw.Draw(sheet)
        length = log_uniform(rng, 6, 80)
        width = int(rng.integers(1, 6))
        flow = smooth_field(rng, 2 * size, 40) * rng.uniform(0.2, 1.5) + rng.uniform(0, np.pi)
        count = int(min(6 * size**2 / length / width, 15000))
        starts = rng.integers(2 * size, size=(count, 2))
        turns = np.cumsum(rng.normal(0, 0.15, (count, 4)), axis=1) + rng.normal(
            0, log_uniform(rng, 0.1, 1.5), (count, 1)
        )
        angles = flow[starts[:, 1], starts[:, 0]][:, None] + turns
        paths = starts[:, None] + np.cumsum(np.stack([np.cos(angles), np.sin(angles)], axis=2), axis=1) * length / 4
        for path, shade in zip(paths.reshape(count, -1).tolist(), rng.integers(256, size=count).tolist(), strict=True):
            draw.line(path, shade, width)
        strands = np.asarray(sheet.resize((size, size), Image.LANCZOS)) / 128 - 1
        return (blur(self.photograph(size), 4) * 0.7 + 40 + rng.uniform(20, 110) * strands).clip(0, 255)

    def _screen(self, size: int) -> NDArray:
        """A photograph behind a fine periodic pattern: a weave, a halftone, a display or a sensor's mosaic."""
        rng = self.rng
        down, across = rng.integers(2, 7, size=2)
        cell = np.exp(rng.normal(0, log_uniform(rng, 0.05, 0.5), (down, across)))
        return (0.7 * self.photograph(size) * np.tile(cell, (size, size))[:size, :size]).clip(0, 255)

    def soft_photograph(self, size: int, most_zoom: float = 2.5) -> NDArray:
        """A photograph through optics that oversample, as microscopes and large sensors do."""
        zoom = log_uniform(self.rng, 1, most_zoom)
        small = self.busy_photograph(int(size / zoom), tries=2)
        planes = [np.asarray(Image.fromarray(plane).resize((size, size), Image.BICUBIC)) for plane in small]
        return blur(np.array(planes), zoom * self.rng.uniform(0.15, 0.7)).clip(0, 255)

    def recoloured(self, size: int) -> NDArray:
        """A photograph whose three channels may also be other bands, unrelated stains or a volume's slices."""
        rng = self.rng
        kind = rng.random()
        if self.channels == 1 or kind < 0.62:
            return self.photograph(size)
        if kind < 0.85:
            return rng.permutation(self.photograph(size)) * log_uniform(rng, 0.6, 1.4, (3, 1, 1))
        if kind < 0.9:
            return np.stack([self.photograph(size)[1] for _ in range(3)])
        middle = self.photograph(size)[1]
        motion = rng.normal(0, 0.7, 2)
        fading = self.photograph(size)[1] * rng.uniform(0, 0.2)
        return np.stack([ndimage.shift(middle, z * motion, mode="nearest", order=1) + z * fading for z in (-1, 0, 1)])

    def varied(self, size: int) -> NDArray:
        """A `recoloured` photograph, at times with what the photographs have little of: bold outlines and stripes."""
        rng = self.rng
        scene = 255 * (self.recoloured(size).clip(0) / 255) ** log_uniform(rng, 0.7, 1.5)
        if rng.random() < CHANCE_OF_STRIPES:
            y, x = np.indices((size, size))
            angle = rng.uniform(0, np.pi)
            folds = rng.uniform(0, 4) * smooth_field(rng, size, log_uniform(rng, 8, 40))
            wave = np.sin(log_uniform(rng, 0.5, 2.8) * (x * np.cos(angle) + y * np.sin(angle) + folds))
            scene = blur(scene, 1.5) * (1 + log_uniform(rng, 0.05, 0.5) * wave)
        if rng.random() < CHANCE_OF_OCCLUSION:
            width = log_uniform(rng, 4, 30)
            cover = (width * (smooth_field(rng, size, width) - rng.normal(0, 0.5)) + 0.5).clip(0, 1)
            scene = scene + blur(cover, rng.uniform(0.2, 0.8)) * (self.recoloured(size) - scene)
        return scene

    def _tinted(self, plane: NDArray) -> NDArray:
        return plane * log_uniform(self.rng, 0.5, 1, (self.channels, 1, 1))

    def specimen(self, size: int) -> NDArray:
        """What a fluorescence microscope sees: cells, membranes, fibres and spots on a dark ground."""
        rng = self.rng
        makers = [self._cells, self._membranes, self._fibres, self._spots, self._outlines]
        scene = np.zeros((self.channels, size, size))
        for index in rng.choice(len(makers), rng.integers(1, 4)):
            plane = makers[index](size)
            patchiness = np.exp(rng.uniform(0, 0.6) * smooth_field(rng, size, log_uniform(rng, 2, 30)))
            colour = log_uniform(rng, 0.05, 1, (self.channels, 1, 1))
            scene += colour / colour.max() * log_uniform(rng, 0.2, 1) * patchiness * plane / (plane.max() + 1e-6)
        scene = blur(scene, log_uniform(rng, 0.6, 2.5))
        scene += log_uniform(rng, 0.02, 1.5) * blur(scene, rng.uniform(4, 10))  # light from out of focus
        return 255 * scene / (scene.max() + 1e-6)

    def beads(self, size: int) -> NDArray:
        """Spots of one width and about one height on an empty ground: beads, single molecules or stars."""
        rng = self.rng
        points = (rng.random((size, size)) < log_uniform(rng, 2e-4, 3e-3)) * rng.uniform(0.7, 1, (size, size))
        width = rng.uniform(0.9, 2.2)
        return self._tinted(255 * 2 * np.pi * width**2 * blur(points, width))

    def _cells(self, size: int) -> NDArray:
        return 1.0 * (smooth_field(self.rng, size, log_uniform(self.rng, 3, 25)) > self.rng.uniform(-0.3, 1.5))

    def _membranes(self, size: int) -> NDArray:
        width = log_uniform(self.rng, 3, 20)
        return np.exp(-((smooth_field(self.rng, size, width) * width / self.rng.uniform(0.5, 1.5)) ** 2))

    def _fibres(self, size: int) -> NDArray:
        rng = self.rng
        count = int(log_uniform(rng, 5, 150))
        length = int(log_uniform(rng, 20, 300))
        turns = np.cumsum(rng.normal(0, log_uniform(rng, 0.003, 0.15), (count, length)), axis=1)
        angles = rng.normal(rng.uniform(0, 6), log_uniform(rng, 0.1, 3), (count, 1)) + turns
        paths = np.cumsum([np.sin(angles), np.cos(angles)], axis=2) * 0.6 + rng.uniform(0, size, (2, count, 1))
        strengths = np.repeat(log_uniform(rng, 0.2, 1, count), length)
        # Drawn finer and then reduced, so that they have no jagged edges.
        fine = np.histogram2d(*paths.reshape(2, -1), 2 * size, [(0, size)] * 2, weights=strengths)[0]
        return blur(fine, 1.0)[::2, ::2]

    def _spots(self, size: int) -> NDArray:
        rng = self.rng
        points = (rng.random((size, size)) < log_uniform(rng, 2e-4, 1e-2)) * log_uniform(rng, 0.4, 1, (size, size))
        return blur(points, log_uniform(rng, 0.5, 2))

    def _outlines(self, size: int) -> NDArray:
        plane = self.soft_photograph(size).mean(axis=0) / 255
        if self.rng.random() < 0.5:
            return plane ** self.rng.uniform(1, 3)
        return plane * np.abs(plane - blur(plane, 3))

    def regions(self, size: int) -> NDArray:
        """Nearly flat regions with sharp borders, like organs or fields, or bent layers like a retina's."""
        rng = self.rng
        if rng.random() < 0.5:
            depth = np.arange(size)[:, None] + rng.uniform(2, 15) * smooth_field(rng, size, 60)[0]
            labels = np.searchsorted(np.sort(rng.uniform(0.1, 0.9, rng.integers(3, 12)) * size), depth)
        else:
            fields = [smooth_field(rng, size, log_uniform(rng, 4, 40)) > rng.uniform(0, 1.2) for _ in range(3)]
            labels = np.tensordot([1, 2, 4], fields, 1)
        plane = log_uniform(rng, rng.uniform(5, 120), 220, 16)[labels]
        plane = plane * np.exp(log_uniform(rng, 0.005, 0.2) * smooth_field(rng, size, log_uniform(rng, 2, 20)))
        return self._tinted(np.rot90(blur(plane, log_uniform(rng, 0.3, 2.5)), rng.integers(4))).clip(0, 255)

    def tiles(self, size: int) -> NDArray:
        """Flat rectangles on a grid, as in a test chart, a wafer or a plate of wells. Most blocks hold an edge."""
        rng = self.rng
        pitch = log_uniform(rng, 10, 64)
        rows, columns = ((np.arange(size) + rng.uniform(0, pitch, (2, 1))) // pitch).astype(int)
        shades = rng.uniform(0, 255, (rows.max() + 1, columns.max() + 1))
        if rng.random() < 0.5:
            shades = rng.uniform([0, 150], [100, 255])[np.indices(shades.shape).sum(axis=0) % 2]
        return self._tinted(blur(shades[np.ix_(rows, columns)], rng.choice([0, rng.uniform(0.3, 1.5)])))

    def page(self, size: int) -> NDArray:
        """Text and line art, dark on light or light on dark."""
        rng = self.rng
        sheet = Image.new("L", (size, size), 0)
        draw = ImageDraw.Draw(sheet)
        height = int(log_uniform(rng, 8, 30))
        font = ImageFont.load_default(height)
        letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 18)
        has_text = rng.random() < 0.75
        for top in range(0, size * has_text, int(height * rng.uniform(1.1, 2))):
            draw.text((0, top), "".join(rng.choice(letters, 2 * size // height)), 255, font)
        for _ in range(rng.integers(3 if has_text else 60)):
            corners = np.sort(rng.uniform(-20, size + 20, (2, 2)), axis=0).ravel().tolist()
            shape = rng.choice([draw.line, draw.ellipse, draw.rectangle])
            outline = {"fill" if shape == draw.line else "outline": int(rng.integers(100, 256))}
            shape(corners, width=int(rng.integers(1, 4)), **outline)
        cover = blur(np.asarray(sheet) / 255, rng.choice([0, rng.uniform(0.3, 1)]))
        ink = rng.uniform(0, 80, (self.channels, 1, 1))
        paper = rng.choice([255, rng.uniform(170, 255)])
        scene = paper + (ink - paper) * cover
        return scene if rng.random() < 0.8 else 255 - scene

    def diagram(self, size: int) -> NDArray:
        """Shapes and words in flat or evenly shaded colours, as in a chart or a screenshot."""
        rng = self.rng
        y, x = np.indices((size, size)) / size - 0.5

        def paint() -> NDArray:
            shade, down, across = rng.uniform(-1, 1, (3, self.channels, 1, 1))
            return 128 + 127 * shade + rng.choice([0, log_uniform(rng, 5, 150)]) * (down * y + across * x)

        scene = paint()
        softness = rng.choice([0, rng.uniform(0.3, 0.8)])
        for _ in range(rng.integers(7)):
            sheet = Image.new("L", (size, size), 0)
            draw = ImageDraw.Draw(sheet)
            corners = np.sort(rng.uniform(-20, size + 20, (2, 2)), axis=0).ravel().tolist()
            if shape := rng.choice([draw.line, draw.ellipse, draw.rectangle, None]):
                shape(corners, fill=255)
            else:
                word = "".join(rng.choice(list(string.ascii_letters + string.digits), 10))
                draw.text(corners[:2], word, 255, ImageFont.load_default(int(log_uniform(rng, 8, 30))))
            cover = np.rot90(np.asarray(sheet) / 255, rng.integers(4))
            scene = scene + blur(cover, softness) * (paint() - scene)
        return scene

    def gratings(self, size: int) -> NDArray:
        """Straight or curved waves all over a photograph, which might be taken for noise."""
        rng = self.rng
        y, x = np.indices((size, size)) - rng.uniform(0, size, (2, 1, 1))
        scene = 128 + (self.photograph(size) - 128) * rng.random() ** 2
        for _ in range(rng.integers(1, 3)):
            angle = rng.uniform(0, np.pi)
            bend = rng.choice([0, rng.random(), 1])
            distance = (1 - bend) * (x * np.cos(angle) + y * np.sin(angle)) + bend * np.hypot(x, y)
            wave = np.sin(log_uniform(rng, 0.4, 2.2) * distance)
            scene = scene + log_uniform(rng, 3, 50) * (np.sign(wave) if rng.random() < 0.2 else wave)
        return scene.clip(0, 255)


def bright_shapes(rng: Generator, size: int) -> NDArray:
    """A plane from 0 to 1 with a region, lines, a checkerboard or points."""
    kind = rng.random()
    field = smooth_field(rng, size, rng.uniform(4, 25))
    if kind < 0.3:
        shapes = field > rng.uniform(0, 2.2)
    elif kind < 0.4:
        shapes = abs(field) < 0.08
    elif kind < 0.5:
        shapes = np.logical_xor.outer(*(np.cumsum(rng.random((2, size)) < 0.03, axis=1) % 2))
    else:
        shapes = rng.random((size, size)) < log_uniform(rng, 1e-4, 2e-3)
    shapes = blur(1.0 * shapes, 0 if rng.random() < 0.4 else rng.uniform(0.3, 2.5))
    return shapes / (shapes.max() or 1)

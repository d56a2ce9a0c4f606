"""Clean volumes to train on: generated ones, and views of those in GPUDIFFUSE_DATA/train_volumes.

A volume is a cube of SIDE voxels, as fine along each axis as along the others, with values from about 0 to 1.
"""

import os
from pathlib import Path

import nibabel
import numpy as np
from numpy.typing import NDArray
from scenes import Scenes, log_uniform
from scipy import fft, ndimage, special
from scipy.spatial.transform import Rotation

SIDE = 64
SHAPE = (SIDE,) * 3
PLACES = np.indices(SHAPE, np.float32) - SIDE / 2
FREQUENCIES = np.array(np.meshgrid(fft.fftfreq(SIDE), fft.fftfreq(SIDE), fft.rfftfreq(SIDE), indexing="ij"), np.float32)


def _standardised(volume: NDArray) -> NDArray:
    return (volume - volume.mean()) / (volume.std() + 1e-9)


def _distance_from_zero(field: NDArray) -> NDArray:
    """Roughly the signed distance to the surface on which a smooth field is 0."""
    slope = np.sqrt(sum(part**2 for part in np.gradient(field)))
    return field / (slope + 0.2 * slope.mean())


class Volumes:
    """Draws volumes."""

    def __init__(self, scenes: Scenes) -> None:
        self.scenes = scenes
        self.rng = scenes.rng
        paths = sorted(Path(os.environ["GPUDIFFUSE_DATA"], "train_volumes").glob("*.nii.gz"))
        scans = [np.asarray(nibabel.load(path).dataobj, np.float32) for path in paths]
        self.scans = [scan / scan.max() for scan in scans]

    def draw(self) -> NDArray:
        """One or two kinds of structure, with some texture, as an instrument with no noise would see them."""
        rng = self.rng
        volume = self._structure()
        if rng.random() < 0.3:
            inside = special.expit(3 * _distance_from_zero(self._field(log_uniform(rng, 5, 14))))
            volume = volume + inside * (self._structure() - volume)
        elif rng.random() < 0.5:
            volume = volume + rng.uniform(-0.5, 0.5) * self._structure()
        volume = volume * np.exp(rng.uniform(0, 0.2) * self._field(12))
        patchiness = np.exp(rng.uniform(0, 0.8) * self._field(log_uniform(rng, 3, 10)))
        volume = volume + log_uniform(rng, 0.004, 0.08) * patchiness * self._texture()
        if rng.random() < 0.75:
            volume = ndimage.gaussian_filter(volume, log_uniform(rng, 0.3, 1) * log_uniform(rng, 0.8, 1.25, 3))
        low, high = np.quantile(volume[::2, ::2, ::2], [0.001, 0.999])
        return ((volume - low) / (high - low + 1e-6)).astype(np.float32)

    def _structure(self) -> NDArray:
        shares = {
            self._scan: 0.26,
            self._folds: 0.16,
            self._membranes: 0.07,
            self._fibres: 0.1,
            self._cells: 0.1,
            self._grains: 0.1,
            self._layers: 0.07,
            self._drawn_out_photograph: 0.14,
        }
        return list(shares)[self.rng.choice(len(shares), p=list(shares.values()))]()

    def _rotation(self) -> NDArray:
        return Rotation.random(rng=self.rng).as_matrix().astype(np.float32)

    def _radial_frequencies(self) -> NDArray:
        """The length of each frequency, in a space that is stretched along random axes."""
        stretches = log_uniform(self.rng, 0.6, 1.6, (3, 1)).astype(np.float32)
        return np.linalg.norm(np.tensordot(stretches * self._rotation(), FREQUENCIES, 1), axis=0)

    def _filtered_noise(self, gains: NDArray) -> NDArray:
        white = self.rng.standard_normal(SHAPE, np.float32)
        return _standardised(fft.irfftn(fft.rfftn(white) * gains.astype(np.float32)))

    def _field(self, width: float) -> NDArray:
        """A smooth random field with unit variance, whose features are about `width` voxels in radius."""
        return self._filtered_noise(np.exp(-2 * (np.pi * float(width) * self._radial_frequencies()) ** 2))

    def _texture(self) -> NDArray:
        """A random field with detail at every scale."""
        frequencies = self._radial_frequencies() + log_uniform(self.rng, 0.02, 0.15)
        return self._filtered_noise(frequencies ** -self.rng.uniform(1, 3))

    def _warped_coordinate(self, direction: NDArray) -> NDArray:
        width = log_uniform(self.rng, 4, 16)
        return np.tensordot(direction, PLACES, 1) + self.rng.uniform(0, 0.5) * float(width) * self._field(width)

    def _scan(self) -> NDArray:
        """The scans are smooth, so they are mostly reduced, and sharpened."""
        rng = self.rng
        scan = self.scans[rng.integers(len(self.scans))]
        centre = scan.shape * rng.uniform(0.35, 0.65, 3)
        places = np.tensordot(self._rotation() * log_uniform(rng, 0.7, 2), PLACES, 1)
        volume = ndimage.map_coordinates(scan, places + centre[:, None, None, None], order=1)
        volume += rng.uniform(0.3, 2.5) * (volume - ndimage.gaussian_filter(volume, 0.9))
        return volume.clip(0) ** rng.uniform(0.7, 2)

    def _folds(self) -> NDArray:
        """Tissues that lie one within another, along a folded surface."""
        rng = self.rng
        field = self._field(log_uniform(rng, 2, 8)) + log_uniform(rng, 0.02, 0.3) * self._texture()
        slope = np.sqrt(np.mean(np.diff(field) ** 2) * 3)
        volume = np.zeros(SHAPE, np.float32)
        for level in rng.normal(0, 0.9, rng.integers(1, 5)):
            volume += rng.normal(0.2, 0.35) * special.expit((field - level) / (slope * log_uniform(rng, 0.15, 0.9)))
        return volume - volume.min()

    def _membranes(self) -> NDArray:
        rng = self.rng
        distance = _distance_from_zero(self._field(log_uniform(rng, 3, 12)) + rng.uniform(0, 1.2))
        return np.exp(-((distance / log_uniform(rng, 0.6, 2)) ** 2)) + rng.uniform(0, 0.4) * special.expit(distance)

    def _fibres(self) -> NDArray:
        """Curved tubes, from tangled to nearly parallel. The shortest are spots."""
        rng = self.rng
        volume = np.zeros(SHAPE, np.float32)
        for _ in range(rng.integers(1, 3)):
            radius = log_uniform(rng, 0.55, 2.2)
            points = int(log_uniform(rng, 2, 300))
            count = 1 + int(log_uniform(rng, 2000, 40000) / (points + 20) / radius**2)
            turns = rng.normal(0, log_uniform(rng, 0.005, 0.1), (count, points, 3)).cumsum(axis=1)
            headings = rng.normal(size=3) * log_uniform(rng, 0.1, 6) + rng.normal(size=(count, 1, 3)) + turns
            steps = 0.5 * headings / np.linalg.norm(headings, axis=2, keepdims=True)
            paths = (rng.uniform(0, SIDE, (count, 1, 3)) + steps.cumsum(axis=1)).reshape(-1, 3)
            # They are drawn at twice the resolution, so that they do not snap to the grid.
            fine = np.zeros((2 * SIDE,) * 3, np.float32)
            fine[tuple((2 * paths.T).astype(int) % (2 * SIDE))] = rng.uniform(0.3, 1, count).repeat(points)
            for axis in range(3):
                fine = ndimage.gaussian_filter1d(fine, 2 * radius, axis, truncate=3).take(range(0, 2 * SIDE, 2), axis)
            volume += np.tanh(log_uniform(rng, 0.7, 4) * fine / fine.max())
        return volume

    def _cells(self) -> NDArray:
        """Packed cells with walls and nuclei, or the bubbles of a foam."""
        rng = self.rng
        centres = rng.uniform(-SIDE / 2, SIDE / 2, (int(log_uniform(rng, 10, 150)), 3)).astype(np.float32)
        places = np.array([self._warped_coordinate(direction) for direction in np.eye(3, dtype=np.float32)])
        nearest = np.full(SHAPE, np.inf, np.float32)
        second = nearest.copy()
        shades = np.zeros(SHAPE, np.float32)
        lengths = (places**2).sum(axis=0)
        for centre in centres:
            squared = lengths - np.tensordot(2 * centre, places, 1) + centre @ centre
            np.minimum(second, np.maximum(squared, nearest), out=second)
            shades[squared < nearest] = rng.random()
            np.minimum(nearest, squared, out=nearest)
        nearest, second = np.sqrt(np.abs([nearest, second]))
        walls = special.expit(2.5 * (log_uniform(rng, 0.7, 3) - (second - nearest)))
        nuclei = special.expit(2 * (rng.uniform(2, 7) - nearest))
        parts = np.array([walls, ndimage.gaussian_filter(shades, 0.6), nuclei * (1 + 0.25 * self._texture())])
        return np.tensordot(rng.dirichlet([0.5] * 3), parts, 1)

    def _grains(self) -> NDArray:
        """Ellipsoids and boxes of many sizes, which cover each other."""
        rng = self.rng
        volume = np.full(SHAPE, rng.random(), np.float32)
        power = rng.choice([2, 2, 4, np.inf])
        for radius in np.sort(2 / rng.uniform(0.01, 1, int(log_uniform(rng, 20, 500))) ** 0.5)[::-1]:
            centre = rng.uniform(0, SIDE, 3)
            window = tuple(slice(max(0, int(at - 2 * radius)), int(at + 2 * radius) + 1) for at in centre)
            offsets = PLACES[:, *window] - (centre - SIDE / 2).astype(np.float32)[:, None, None, None]
            axes = self._rotation() * log_uniform(rng, 0.8, 2, (3, 1)).astype(np.float32)
            distance = np.linalg.norm(np.tensordot(axes, offsets, 1), power, axis=0)
            volume[window] += (radius - distance).clip(0, 1) * (rng.random() - volume[window])
        return volume

    def _layers(self) -> NDArray:
        """Strata of many thicknesses, bent, and shifted along a fault."""
        rng = self.rng
        depth = self._warped_coordinate(self._rotation()[0]) + rng.uniform(0, 8) * (self._field(14) > 0.5)
        boundaries = np.cumsum(1 + rng.exponential(log_uniform(rng, 1, 10), 150))
        boundaries -= boundaries[75]
        return np.interp(depth, (boundaries[:, None] + [0, 1]).ravel(), rng.random(150).repeat(2))

    def _drawn_out_photograph(self) -> NDArray:
        """A photograph that bends and drifts along some direction, which gives natural edges and textures."""
        photograph = self.scenes.busy_photograph(2 * SIDE, tries=3)[0] / 255
        places = [self._warped_coordinate(direction) + SIDE for direction in self._rotation()[:2]]
        return ndimage.map_coordinates(photograph, places, order=1, mode="mirror")

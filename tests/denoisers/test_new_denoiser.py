"""A new denoiser is one class and one row. With no other edit it works wherever the built-in ones do."""

import json
import pickle
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import gpudiffuse as gd
from gpudiffuse.cli import main
from gpudiffuse.denoisers import registry
from gpudiffuse.denoisers.base import Denoiser, Method, Needs
from gpudiffuse.denoisers.option import Option
from tests.scenes import noisy, photograph, shapes


@dataclass(frozen=True)
class Box(Denoiser):
    """The mean of the valid pixels in a square or a cube."""

    radius: int
    settings: object

    @classmethod
    def configure(cls, settings, sample, noise):
        return cls(noise.stabiliser(sample.survey, settings.strength), settings.option("radius"), settings)

    @staticmethod
    def needs_for(settings):
        halo = (settings.option("radius"),) * len(settings.space.shape)
        return Needs(halo=halo, floats_per_pixel=4 * settings.channels)

    @property
    def needs(self):
        return self.needs_for(self.settings)

    def describe(self):
        return f"radius {self.radius}"

    def run(self, tile):
        weights = np.ones_like(tile.image) if tile.valid is None else tile.valid + np.zeros_like(tile.image)
        size = (1, 1) + (2 * self.radius + 1,) * (tile.image.ndim - 2)
        total = ndimage.uniform_filter(tile.image * weights, size, mode="constant")
        return total / np.maximum(ndimage.uniform_filter(weights, size, mode="constant"), 1e-6)


ROW = Method(
    name="box",
    summary="a local mean",
    needs=Box.needs_for,
    configure=Box.configure,
    options=(Option("radius", "larger is smoother", int, default=1, bounds={"at_least": 1}),),
)
IMAGE = noisy(photograph(97, 131))


@pytest.fixture(autouse=True)
def _registered(monkeypatch, tmp_path):
    monkeypatch.setitem(registry.METHODS, ROW.name, ROW)
    monkeypatch.chdir(tmp_path)


def local_mean(image, radius, axes=None):
    """The same filter by another route, with NaN for holes."""
    means = ndimage.generic_filter(
        image,
        lambda w: w[w == w].sum() / max((w == w).sum(), 1),
        2 * radius + 1,
        mode="constant",
        cval=np.nan,
        axes=axes,
    )
    return np.where(np.isnan(image), np.nan, means)


@pytest.mark.parametrize(
    ("shape", "axes"), [((200,), None), ((21, 37), None), ((11, 19, 3), (0, 1)), ((6, 9, 11), None)], ids=str
)
def test_it_takes_signals_images_colour_and_volumes(shape, axes):
    image = noisy(shapes(shape))
    np.testing.assert_allclose(gd.denoise(image, "box"), local_mean(image, 1, axes), atol=1e-9)


def test_it_takes_holes_and_its_option():
    image = IMAGE.copy()
    image[20:40, 30:35] = np.nan
    np.testing.assert_allclose(gd.denoise(image, "box", radius=2), local_mean(image, 2), atol=1e-9)
    with pytest.raises(ValueError, match="radius must be at least 1"):
        gd.denoise(image, "box", radius=0)


def test_it_takes_a_batch():
    frames = np.stack([IMAGE[:30, :40], 3 * IMAGE[30:60, :40], np.zeros((30, 40))])
    np.testing.assert_allclose(gd.denoise(frames, "box", batch_axis=0), local_mean(frames, 1, (1, 2)), atol=1e-9)


def test_its_tiles_leave_no_seams(monkeypatch):
    image = IMAGE.copy()
    image[20:40, 30:35] = np.nan
    expected = local_mean(image, 3)
    tiles = []
    run = Box.run
    # Pickling is what a Dask worker would do to it.
    monkeypatch.setattr(
        Box, "run", lambda self, tile: tiles.append(tile) or run(pickle.loads(pickle.dumps(self)), tile)
    )

    # Without sigma the image might be dim, and chunks this small would be joined so that its light can be restored.
    lazy = gd.denoise(da.from_array(image, 33), "box", radius=3, sigma=10)
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-9)
    assert len(tiles) == 12

    np.save("in.npy", image)
    gd.io.denoise_file("in.npy", "out.npy", "box", radius=3, sigma=10, memory="300K")
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-9)
    assert len(tiles) > 12 + 4


def test_the_command_runs_lists_and_reports_it(capsys):
    np.save("in.npy", IMAGE)
    flags = ["--method", "box", "--option", "radius=2", "--device", "cpu", "--report", "-"]
    assert main(["denoise", "in.npy", "-o", "out.npy", *flags]) == 0
    np.testing.assert_allclose(np.load("out.npy"), local_mean(IMAGE, 2), atol=1e-9)
    printed = capsys.readouterr()
    assert json.loads(printed.out)["method"] == "box"
    assert "box (radius 2)" in printed.err

    assert main(["methods", "box"]) == 0
    assert "larger is smoother (at least 1; default 1)" in capsys.readouterr().out
    assert "box" in gd.methods()

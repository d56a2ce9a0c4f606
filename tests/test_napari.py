"""The plugin, in the real napari. These need the extra napari and a display, such as Xvfb's."""

import os
import shlex
import sys
import threading
import time

import dask.array as da
import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse._napari import work
from gpudiffuse.cli import main
from tests.scenes import noisy, photograph, shapes

pytestmark = [
    pytest.mark.skipif(sys.platform == "linux" and not os.environ.get("DISPLAY"), reason="needs a display"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning"),  # napari's and Qt's own
]

SIGMA = 20
IMAGE = noisy(photograph(300, 320), SIGMA).astype(np.float32)


@pytest.fixture(scope="module")
def opened():
    viewer = pytest.importorskip("napari").Viewer()
    _, widget = viewer.window.add_plugin_dock_widget("gpudiffuse", "Denoise")
    yield viewer, widget
    viewer.close()


class Panel:
    """Drives the widget as a user does."""

    def __init__(self, viewer, widget):
        self.viewer = viewer
        self.widget = widget

    def wait(self, until=None):
        from qtpy.QtWidgets import QApplication

        deadline = time.monotonic() + 60
        for _ in range(3):  # drawing may move the view, which starts another preview
            QApplication.processEvents()
            while not (until() if until else not self.widget.is_busy):
                assert time.monotonic() < deadline
                time.sleep(0.005)
                QApplication.processEvents()

    def open(self, data, **keywords):
        layer = self.viewer.add_image(data, name="noisy", **keywords)
        self.wait()
        return layer

    def type(self, field, text):
        field.setText(text)
        field.editingFinished.emit()
        self.wait()

    def run(self):
        self.widget.run_button.click()
        self.wait()
        return self.viewer.layers["noisy denoised"]

    def copied(self, button):
        from qtpy.QtWidgets import QApplication

        button.click()
        return QApplication.clipboard().text()

    @property
    def preview(self):
        return self.viewer.layers["gpudiffuse preview"]

    def under_preview(self, layer, array):
        """The part of an array like the layer's that lies where the preview does, by napari's own geometry."""
        preview = self.preview
        shape = preview.data.shape[: preview.ndim]
        first, end = (layer.world_to_data(preview.data_to_world(corner)) for corner in ([0] * len(shape), shape))
        np.testing.assert_allclose(end - first, shape, atol=1e-6)
        return array[tuple(map(slice, np.round(first).astype(int), np.round(end).astype(int)))]


@pytest.fixture
def panel(opened):
    viewer, widget = opened
    yield Panel(viewer, widget)
    widget.strength.setValue(100)
    widget.method.setCurrentText("auto")
    widget.noise.setCurrentText("auto")
    widget.views["result"].click()
    viewer.dims.ndisplay = 2
    viewer.layers.clear()
    Panel(viewer, widget).wait()


def test_the_preview_follows_the_view_and_the_slider(panel):
    layer = panel.open(IMAGE, scale=(0.5, 0.5), translate=(7, -3), rotate=20)
    assert "gaussian noise, sigma 20" in panel.widget.status.text()
    panel.viewer.camera.zoom *= 8
    panel.widget.strength.setValue(160)
    panel.wait()
    assert 0 < panel.preview.data.size < IMAGE.size / 4
    expected = gd.denoise(IMAGE, strength=1.6)
    np.testing.assert_allclose(panel.preview.data, panel.under_preview(layer, expected), atol=0.05 * SIGMA)

    panel.widget.views["residual"].click()
    np.testing.assert_allclose(panel.preview.data, panel.under_preview(layer, IMAGE - expected), atol=0.05 * SIGMA)
    panel.widget.views["input"].click()
    assert np.array_equal(panel.preview.data, panel.under_preview(layer, IMAGE))


def test_the_screen_shows_the_result(panel):
    panel.open(noisy(np.zeros((100, 100)), 1))

    def roughness():
        screen = panel.viewer.screenshot(flash=False)[..., 0]
        row, column = np.array(screen.shape) // 2
        return screen[row - 50 : row + 50, column - 50 : column + 50].std()

    smooth = roughness()
    panel.widget.views["input"].click()
    assert smooth < roughness() / 4


def test_the_axes_and_the_noise_can_be_corrected(panel):
    stack = noisy(shapes((12, 40, 44)))
    layer = panel.open(stack, scale=(3, 1, 1))
    assert panel.widget.axes.text() == "ZYX"
    assert "slice spacing of 3" in panel.widget.status.text()
    panel.type(panel.widget.axes, "TYX")
    panel.type(panel.widget.sigma, "12")
    result = panel.run()
    assert np.array_equal(result.data, gd.denoise(stack, time_axis=0, sigma=12))
    assert np.array_equal(result.scale, layer.scale)
    assert panel.widget.progress.value() == 100


@pytest.mark.parametrize(
    ("field", "text", "message"),
    [("axes", "ZYX", "2 letters"), ("sigma", "much", "must be a number"), ("sigma", "-1", "at least 0")],
)
def test_a_wrong_entry_is_named_and_leaves_no_stale_preview(panel, field, text, message):
    layer = panel.open(IMAGE)
    panel.type(getattr(panel.widget, field), text)
    assert message in panel.widget.status.text()
    assert list(panel.viewer.layers) == [layer]


def test_the_copied_lines_give_the_same_result(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gd.io.write("my stack.tif", noisy(shapes((6, 40, 44))).astype(np.float32))
    [layer] = panel.viewer.open("my stack.tif", plugin="napari", name="noisy", scale=(2, 0.5, 0.5))
    panel.widget.method.setCurrentText("rof")
    panel.widget.strength.setValue(130)
    panel.wait()
    result = panel.run().data

    names = {"gpudiffuse": gd, "viewer": panel.viewer}
    exec(panel.copied(panel.widget.copy_python), names)
    assert np.array_equal(names["clean"], result)
    assert main(shlex.split(panel.copied(panel.widget.copy_command))[1:]) == 0
    assert np.array_equal(gd.io.read("my stack-denoised.tif").data, result)
    assert not np.array_equal(layer.data, result)


def test_colour_keeps_its_alpha(panel, rng):
    colour = noisy(shapes((40, 44, 3))).clip(0, 255).astype(np.uint8)
    image = np.dstack([colour, rng.integers(256, size=(40, 44), dtype=np.uint8)])
    panel.open(image, rgb=True)
    assert np.array_equal(panel.preview.data[..., 3], image[..., 3])
    panel.widget.views["residual"].click()
    assert panel.preview.data.shape == (40, 44)
    result = panel.run()
    assert result.rgb
    assert np.array_equal(result.data, np.dstack([gd.denoise(colour), image[..., 3]]))


def test_a_multiscale_dask_layer(panel):
    lazy = da.from_array(IMAGE, 150)
    layer = panel.open([lazy, lazy[::2, ::2], lazy[::4, ::4]], scale=(2, 2), contrast_limits=(0, 255))
    expected = gd.denoise(IMAGE)
    np.testing.assert_allclose(panel.preview.data, panel.under_preview(layer, expected), atol=0.05 * SIGMA)
    result = panel.run()
    assert result.multiscale
    assert [level.shape for level in result.data] == [level.shape for level in layer.data]
    np.testing.assert_allclose(result.data[0], expected, atol=0.05 * SIGMA)


def test_a_volume_is_previewed_in_three_dimensions(panel):
    volume = noisy(shapes((12, 30, 34)))
    panel.open(volume)
    panel.viewer.dims.ndisplay = 3
    panel.wait()
    np.testing.assert_allclose(panel.preview.data, gd.denoise(volume), atol=0.05 * SIGMA)


@pytest.mark.parametrize("wrap", [np.asarray, lambda image: da.from_array(image, 100)], ids=["numpy", "dask"])
def test_a_run_shows_progress_and_can_be_cancelled(panel, monkeypatch, wrap):
    panel.open(wrap(IMAGE))
    monkeypatch.setattr("gpudiffuse.backend.progress._SECONDS_BETWEEN_REPORTS", 0)
    may_go_on = threading.Event()
    ended = threading.Event()
    fractions = []
    run = work.run

    def held_midway(data, choices, progress):
        def report(fraction):
            progress(fraction)
            fractions.append(fraction)
            if fraction > 0.2:
                may_go_on.wait(60)

        try:
            return run(data, choices, report)
        finally:
            ended.set()

    monkeypatch.setattr(work, "run", held_midway)
    panel.widget.run_button.click()
    panel.wait(until=lambda: panel.widget.progress.value() >= 20)
    panel.widget.cancel_button.click()
    may_go_on.set()
    panel.wait(until=ended.is_set)
    assert fractions[-1] < 0.6
    assert "noisy denoised" not in panel.viewer.layers
    assert panel.widget.run_button.isEnabled()

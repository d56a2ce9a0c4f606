"""The plugin's panel."""

import functools
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import Qt, QTimer

from ..backend.arrays import Window
from ..denoisers.registry import methods
from ..noise.model import KINDS
from ..pipeline.explanation import Explanation
from . import layers, work
from .background import Background
from .choices import Choices, guessed_axes

_VIEWS = ("input", "result", "residual")
_PREVIEW = "gpudiffuse preview"
_TICKS = 100  # of the slider for a strength of 1, and of the progress bar
_MOST_STRENGTH = 3
_PAUSE_MS = 80  # after the last change, before a preview starts
_AXES_HELP = "A letter for each axis: T is time, Z, Y and X are space, C and S are channels, and Q is separate images."


class DenoiseWidget(QtWidgets.QWidget):  # type: ignore[misc]  # Qt is not typed here
    """Previews a layer's visible region as the settings change, and denoises the whole layer on request."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._layer: Any = None
        self._is_closed = False
        self._preview_layer: Any = None
        self._found: tuple[Any, Explanation] | None = None  # with what it was found for
        self._previewed: tuple[Any, dict[str, Any]] | None = None  # likewise
        self._previewer = Background(self)
        self._runner = Background(self)
        self._pause = QTimer(self, singleShot=True, interval=_PAUSE_MS)
        self._add_controls()
        self._connect()
        self._list_layers()

    def _add_controls(self) -> None:
        self.layer_box = QtWidgets.QComboBox()
        self.axes = QtWidgets.QLineEdit(toolTip=_AXES_HELP)
        self.noise = QtWidgets.QComboBox()
        self.noise.addItems(KINDS)
        self.sigma = QtWidgets.QLineEdit(placeholderText="as found", toolTip="The noise's standard deviation")
        self.method = QtWidgets.QComboBox()
        self.method.addItems(("auto", *methods()))
        self.status = QtWidgets.QLabel(wordWrap=True, minimumHeight=80, textFormat=Qt.TextFormat.PlainText)
        self.strength = QtWidgets.QSlider(Qt.Orientation.Horizontal, maximum=_MOST_STRENGTH * _TICKS, value=_TICKS)
        self._strength_label = QtWidgets.QLabel("Strength 1.00")
        self.views = {name: QtWidgets.QRadioButton(name) for name in _VIEWS}
        self.views["result"].setChecked(True)
        self.run_button = QtWidgets.QPushButton("Denoise the layer")
        self.cancel_button = QtWidgets.QPushButton("Cancel", enabled=False)
        self.progress = QtWidgets.QProgressBar(maximum=_TICKS, value=0)
        self.copy_python = QtWidgets.QPushButton("Python")
        self.copy_command = QtWidgets.QPushButton("command")

        form = QtWidgets.QFormLayout(self)
        form.addRow("Layer", self.layer_box)
        form.addRow("Axes", self.axes)
        form.addRow("Noise", self.noise)
        form.addRow("Sigma", self.sigma)
        form.addRow("Method", self.method)
        form.addRow(self.status)
        form.addRow(self._strength_label, self.strength)
        form.addRow("Show", _side_by_side(*self.views.values()))
        form.addRow(_side_by_side(self.run_button, self.cancel_button))
        form.addRow(self.progress)
        form.addRow("Copy as", _side_by_side(self.copy_python, self.copy_command))

    def _connect(self) -> None:
        viewer = self._viewer
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._list_layers)
        for event in (viewer.camera.events.center, viewer.camera.events.zoom, viewer.dims.events.point):
            event.connect(self._schedule_preview)
        for event in (viewer.dims.events.order, viewer.dims.events.ndisplay):
            event.connect(self._schedule_preview)
        self.layer_box.currentIndexChanged.connect(self._choose_layer)
        for signal in (self.axes.editingFinished, self.sigma.editingFinished, self.strength.valueChanged):
            signal.connect(self._schedule_preview)
        for box in (self.noise, self.method):
            box.currentIndexChanged.connect(self._schedule_preview)
        for button in self.views.values():
            button.toggled.connect(self._show_preview)
        self._pause.timeout.connect(self._start_preview)
        self.run_button.clicked.connect(self._start_run)
        self.cancel_button.clicked.connect(self._cancel_run)
        self.copy_python.clicked.connect(self._copy_python)
        self.copy_command.clicked.connect(self._copy_command)
        self._previewer.failed.connect(self._preview_failed)
        self._runner.failed.connect(self._end_run)
        self._runner.progressed.connect(self._show_progress)

    @property
    def is_busy(self) -> bool:
        """Whether a preview or a run is under way, or about to be."""
        return self._pause.isActive() or self._previewer.is_busy or self._runner.is_busy

    def _list_layers(self, event: Any = None) -> None:
        if self._preview_layer is not None and self._preview_layer not in self._viewer.layers:
            self._preview_layer = None
        images = [each for each in self._viewer.layers if isinstance(each, napari.layers.Image)]
        self._candidates = [each for each in images if not each.metadata.get(_PREVIEW)]
        self.layer_box.blockSignals(True)
        self.layer_box.clear()
        self.layer_box.addItems([each.name for each in self._candidates])
        if self._layer in self._candidates:
            self.layer_box.setCurrentIndex(self._candidates.index(self._layer))
        self.layer_box.blockSignals(False)
        if self._layer not in self._candidates:
            self._choose_layer()

    def _choose_layer(self) -> None:
        if self._layer is not None:
            self._layer.events.data.disconnect(self._forget)
            self._layer.events.scale.disconnect(self._forget)
        self._layer = layer = self._candidates[self.layer_box.currentIndex()] if self._candidates else None
        if layer is not None:
            layer.events.data.connect(self._forget)
            layer.events.scale.connect(self._forget)
            self.axes.setText(guessed_axes(layers.finest(layer).shape, layer.axis_labels, layer.rgb))
            self.sigma.clear()
        self._forget()

    def _forget(self, event: Any = None) -> None:
        """What was found and shown no longer holds."""
        self._previewer.cancel()
        self._found = None
        self._previewed = None
        self._schedule_preview()

    def _choices(self) -> Choices | None:
        """None if they are not sound, in which case the panel says why."""
        if self._layer is None:
            self.status.setText("Open an image to denoise.")
            return None
        try:
            return Choices(
                axes=self.axes.text().strip().upper(),
                shape=tuple(layers.finest(self._layer).shape),
                scale=tuple(map(float, self._layer.scale)),
                method=self.method.currentText(),
                noise=self.noise.currentText(),
                sigma=_number_in(self.sigma.text()),
                strength=self.strength.value() / _TICKS,
            )
        except ValueError as error:
            self.status.setText(str(error))
            return None

    def _schedule_preview(self, event: Any = None) -> None:
        self._strength_label.setText(f"Strength {self.strength.value() / _TICKS:.2f}")
        if not self._is_closed:
            self._pause.start()

    def _start_preview(self) -> None:
        choices = self._choices()
        if choices is None:
            self._preview_failed(self.status.text())
            return
        data = layers.finest(self._layer)
        shown = layers.in_view(self._viewer, self._layer)
        image = work.image_at(choices, shown)
        question = (work.for_noise(choices), image)
        if self._found is None or self._found[0] != question:
            self.status.setText("Finding the noise...")
            self._previewer.start(lambda _: work.explain(data, choices, image), functools.partial(self._note, question))
        elif self._previewed is None or self._previewed[0] != (choices, shown):
            job = functools.partial(work.preview, data, choices, self._found[1], shown)
            self._previewer.start(job, functools.partial(self._keep_preview, choices, shown))
        else:
            self._previewer.cancel()

    def _note(self, question: Any, found: Explanation) -> None:
        self._found = (question, found)
        self.status.setText(f"Found {found}.")
        self._start_preview()

    def _keep_preview(self, choices: Choices, shown: Window, images: dict[str, Any]) -> None:
        self._previewed = ((choices, shown), images)
        self._show_preview()

    def _preview_failed(self, message: str) -> None:
        """A stale preview would pass for that of the new settings."""
        self._previewer.cancel()
        self._found = None
        self._previewed = None
        self.status.setText(message)
        self._show_preview()

    def _show_preview(self) -> None:
        view = next((name for name, button in self.views.items() if button.isChecked()), "input")
        if self._previewed is None or self._found is None:
            self._remove_preview()
            return
        (_, shown), images = self._previewed
        look = layers.looking_like(self._layer)
        if view == "residual":
            look = layers.looking_like_a_residual(float(np.mean(self._found[1].noise.sigma)))
        self._put_preview(images[view], layers.placed_like(self._layer, shown) | look | {"blending": "opaque"})

    def _put_preview(self, image: Any, keywords: dict[str, Any]) -> None:
        preview = self._preview_layer
        if preview is not None and (preview.rgb, preview.data.ndim) == (keywords["rgb"], image.ndim):
            preview.data = image
            for name in keywords.keys() - {"rgb"}:
                setattr(preview, name, keywords[name])
            return
        self._remove_preview()
        selected = list(self._viewer.layers.selection)
        self._preview_layer = self._viewer.add_image(image, name=_PREVIEW, metadata={_PREVIEW: True}, **keywords)
        self._viewer.layers.selection = selected

    def _remove_preview(self) -> None:
        if self._preview_layer is not None:
            self._viewer.layers.remove(self._preview_layer)

    def _start_run(self) -> None:
        if choices := self._choices():
            job = functools.partial(work.run, layers.finest(self._layer), choices)
            self._runner.start(job, functools.partial(self._add_result, self._layer, choices))
            self.run_button.setEnabled(False)
            self.cancel_button.setEnabled(True)

    def _show_progress(self, fraction: float) -> None:
        if self._runner.is_busy:
            self.progress.setValue(round(_TICKS * fraction))

    def _cancel_run(self) -> None:
        self._runner.cancel()
        self._end_run("The run was cancelled.")

    def _end_run(self, message: str, done: float = 0.0) -> None:
        self.status.setText(message)
        self.progress.setValue(round(_TICKS * done))
        self.run_button.setEnabled(True)
        self.cancel_button.setEnabled(False)

    def _add_result(self, source: Any, choices: Choices, result: Any) -> None:
        if source.multiscale:
            result = work.levels_like(result, [level.shape for level in source.data])
        added = self._viewer.add_image(
            result,
            name=f"{source.name} denoised",
            multiscale=source.multiscale,
            metadata={"gpudiffuse": choices.as_python(_expression_for(source))},
            **layers.placed_like(source),
            **layers.looking_like(source),
        )
        if self._preview_layer is not None:  # it stays on top, so that it can still be seen
            self._viewer.layers.move(self._viewer.layers.index(self._preview_layer), len(self._viewer.layers))
        self._end_run(f"The result is the layer {added.name!r}.", done=1.0)

    def _copy_python(self) -> None:
        if choices := self._choices():
            self._copy(choices.as_python(_expression_for(self._layer)))

    def _copy_command(self) -> None:
        if choices := self._choices():
            source = Path(self._layer.source.path or "input.tif")
            stem, dot, suffixes = source.name.partition(".")
            self._copy(choices.as_command(str(source), str(source.with_name(f"{stem}-denoised{dot}{suffixes}"))))

    def _copy(self, line: str) -> None:
        QtWidgets.QApplication.clipboard().setText(line)
        self.status.setText(f"Copied: {line}")

    def hideEvent(self, event: Any) -> None:
        """Qt calls this when the panel is closed, too."""
        if not event.spontaneous():
            self._is_closed = True
            self._pause.stop()
            self._previewer.cancel()
        super().hideEvent(event)

    def showEvent(self, event: Any) -> None:
        self._is_closed = False
        self._schedule_preview()
        super().showEvent(event)


def _side_by_side(*controls: QtWidgets.QWidget) -> QtWidgets.QHBoxLayout:
    row = QtWidgets.QHBoxLayout()
    for control in controls:
        row.addWidget(control)
    return row


def _number_in(text: str) -> float | None:
    if not text.strip():
        return None
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"sigma must be a number, or be left empty, got {text!r}") from None


def _expression_for(layer: Any) -> str:
    """The layer's array, as napari's console knows it."""
    return f"viewer.layers[{layer.name!r}].data" + "[0]" * layer.multiscale

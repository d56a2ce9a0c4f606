"""Takes the manual's screenshot of the plugin. It needs the extras `test` and `napari`, and a display.

xvfb-run -s '-screen 0 1280x800x24' python scripts/draw_napari.py
"""

import time
from pathlib import Path

import napari
import simulated
from PIL import Image
from qtpy.QtWidgets import QApplication

SETTLING_SECONDS = 3  # for the window to be laid out and drawn

viewer = napari.Viewer()
viewer.window.resize(1200, 680)
photons, limits = simulated.fluorescence()
viewer.add_image(
    photons.astype("float32"), name="membranes", scale=(0.1, 0.1), contrast_limits=limits, colormap="magma"
)
_, widget = viewer.window.add_plugin_dock_widget("gpudiffuse", "Denoise")
settled = time.monotonic() + SETTLING_SECONDS
while widget.is_busy or time.monotonic() < settled:
    QApplication.processEvents()
screen = viewer.screenshot(canvas_only=False, flash=False)
Image.fromarray(screen).convert("RGB").save(Path(__file__).parents[1] / "docs/pictures/napari.jpg", quality=85)
viewer.close()

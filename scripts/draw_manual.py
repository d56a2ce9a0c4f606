"""Draws the manual's pictures, in docs/pictures. It needs the extra `test`.

python scripts/draw_manual.py
"""

import sys
from pathlib import Path

import numpy as np
import simulated
import skimage.data
from PIL import Image, ImageDraw, ImageFont

import gpudiffuse as gd

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # the drawn scenes are those of the tests
from tests import patterns  # noqa: E402

CAPTION_HEIGHT = 20
GAP = 3
GALLERY_COLUMNS = 6


def panel(caption, image, black=0.0, white=255.0, zoom=1):
    shown = Image.fromarray((255 * ((image - 1.0 * black) / (white - black)).clip(0, 1)).round().astype(np.uint8))
    shown = shown.resize((zoom * shown.width, zoom * shown.height), Image.NEAREST)
    sheet = Image.new("RGB", (shown.width, CAPTION_HEIGHT + shown.height), "white")
    sheet.paste(shown, (0, CAPTION_HEIGHT))
    ImageDraw.Draw(sheet).text((2, 2), caption, "black", ImageFont.load_default(14))
    return sheet


def save(name, panels, columns):
    width = panels[0].width + GAP
    height = panels[0].height + GAP
    sheet = Image.new("RGB", (columns * width, -(-len(panels) // columns) * height), "white")
    for index, each in enumerate(panels):
        sheet.paste(each, (index % columns * width, index // columns * height))
    sheet.save(ROOT / f"docs/pictures/{name}.jpg", quality=85)


def residuals():
    noisy = gd.io.read(ROOT / "examples/noisy.png").data
    results = {strength: gd.denoise(noisy, strength=strength, dtype="float32") for strength in (0.6, 1, 2)}
    panels = [panel(f"strength {strength}", result) for strength, result in results.items()]
    panels += [panel("its residual", (noisy - result).mean(axis=2), -45, 45) for result in results.values()]
    save("residuals", panels, columns=3)


def guides():
    for guide, simulate in simulated.BY_GUIDE.items():
        noisy, limits = simulate()
        result = gd.denoise(noisy, dtype="float32")
        save(guide, [panel("input", noisy, *limits), panel("result", result, *limits)], columns=2)


def gallery():
    truth = skimage.data.camera()[70:230, 170:330]
    noisy = gd.noise.gaussian(truth, 25, seed=0)
    learned_first = sorted(gd.methods(), key=lambda method: not method.startswith("learned"))
    results = [panel(method, gd.denoise(noisy, method)) for method in learned_first]
    save("gallery", [panel("truth", truth), panel("noisy", noisy), *results], GALLERY_COLUMNS)


def specialists():
    scenes = {
        "tgv": gd.noise.gaussian(patterns.ramps_with_steps(128), 0.1, seed=0),
        "coherence-enhancing": gd.noise.gaussian(patterns.sparse_fibres(128, count=9), 0.2, seed=0),
        "srad": gd.noise.speckle(patterns.flat_regions(128), 4, seed=0),
    }
    panels = []
    for method, noisy in scenes.items():
        images = {"noisy": noisy, "rof": gd.denoise(noisy, "rof"), method: gd.denoise(noisy, method)}
        panels += [panel(caption, image, 0, 1, zoom=2) for caption, image in images.items()]
    save("specialists", panels, columns=3)


if __name__ == "__main__":
    for draw in (residuals, guides, gallery, specialists):
        draw()

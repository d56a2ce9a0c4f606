"""Makes examples/noisy.png and docs/pictures/before-after.jpg. Needs scikit-image.

The photograph is scikit-image's "chelsea", by Stefan van der Walt, CC0. It is among the training
images, so it illustrates and is never scored.
"""

from pathlib import Path

import numpy as np
import skimage.data

import gpudiffuse as gd

root = Path(__file__).parents[1]
noisy = gd.noise.gaussian(skimage.data.chelsea()[60:284, 100:380], 25, seed=0).clip(0, 255).round().astype(np.uint8)
gd.io.write(root / "examples/noisy.png", noisy, overwrite=True)
gd.io.write(root / "docs/pictures/before-after.jpg", np.hstack([noisy, gd.denoise(noisy)]), overwrite=True)

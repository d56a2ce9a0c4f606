"""Every method's PSNR and relative time, and the default's PSNR on each set of images.

python benchmarks/methods.py
"""

import functools

import numpy as np
from common import data_folder, header, images, mean_psnr, mosaic, noisy, row, seconds

import gpudiffuse as gd

header("method", "Set12, dB", "McMaster, dB", "Set12 with speckle, dB", "time / end-ccad")
grey, colour, large = images("set12"), images("mcmaster"), noisy(mosaic(2048, 2048))
unit = seconds(gd.denoise, large, "end-ccad")
for method in gd.methods():
    denoise = functools.partial(gd.denoise, method=method)
    speckled = np.mean(
        [gd.metrics.psnr(x, denoise(gd.noise.speckle(x, 16, seed=0), noise="speckle"), 1.0) for x in grey]
    )
    time = unit if method == "end-ccad" else seconds(denoise, large, patience=1.5)
    row(
        method,
        f"{mean_psnr(denoise, grey):.2f}",
        f"{mean_psnr(denoise, colour):.2f}",
        f"{speckled:.2f}",
        f"{time / unit:.1f}",
    )

header("data", "noisy, dB", "gd.denoise(image), dB", "least gain on one image, dB")
pairs = {
    f"{name}, sigma {sigma}": [(x, noisy(x, seed, sigma / 255), 1.0) for seed, x in enumerate(truths)]
    for name, truths, sigma in [("Set12", grey, 15), ("Set12", grey, 25), ("Set12", grey, 50), ("McMaster", colour, 25)]
}
for name in ("real_microscopy", "real_camera"):
    paths = sorted((data_folder() / name).glob("*_noisy.png"))
    pairs[name] = [
        (gd.io.read(str(path).replace("_noisy", "_truth")).data, gd.io.read(path).data, 255) for path in paths
    ]
for name, examples in pairs.items():
    before, after = np.transpose([[gd.metrics.psnr(x, z, peak) for z in (y, gd.denoise(y))] for x, y, peak in examples])
    row(name, f"{before.mean():.2f}", f"{after.mean():.2f}", f"{(after - before).min():.2f}")

header("volume, with noise of a tenth of its peak", "method", "slice by slice, dB", "3-D, dB")
for path in sorted((data_folder() / "volumes").iterdir()):
    picture = gd.io.read(path)
    volume = (picture.data / np.quantile(picture.data, 0.999)).astype(np.float32)
    slices = {"batch_axis": (*picture.arguments["batch_axis"], picture.axes.index("Z")), "channel_axis": None}
    for method in ("learned", "end-ccad"):
        scores = (
            gd.metrics.psnr(volume, gd.denoise(noisy(volume, 0, 0.1), method, **how), 1.0)
            for how in (slices, picture.arguments)
        )
        row(path.name, method, *(f"{score:.2f}" for score in scores))

"""What the default gains from neighbouring frames, slices and bands. Needs the extra benchmark.

python benchmarks/neighbours.py [time] [depth] [bands]
"""

import sys
import tempfile
import time
from pathlib import Path

import bm4d
import nibabel
import numpy as np
from common import SIGMA, data_folder, header, images, noisy, row, seconds
from scipy import ndimage

import gpudiffuse as gd

FRAMES = 16
CUBE = 56


def frame_gains(truth, method="auto"):
    """For each frame, the decibels by which time beats frame by frame; and how many times as long it takes."""
    series = noisy(truth)
    began = time.perf_counter()
    alone = gd.denoise(series, method, batch_axis=0)
    between = time.perf_counter()
    together = gd.denoise(series, method, time_axis=0)
    cost = (time.perf_counter() - between) / (between - began)
    frames = zip(truth, alone, together, strict=True)
    return np.array([gd.metrics.psnr(x, new, 1) - gd.metrics.psnr(x, old, 1) for x, old, new in frames]), cost


def drifting(scene, step):
    return np.stack([ndimage.shift(scene, np.multiply(step, frame))[16:-16, 16:-16] for frame in range(FRAMES)])


def over_time():
    scenes = [image for image in images("set12") if image.shape == (256, 256)]
    still = [np.stack([scene] * FRAMES) for scene in scenes]
    cases = [
        ("still", "learned", still),
        ("drifting by (0.4, 0.7) pixels a frame", "learned", [drifting(scene, (0.4, 0.7)) for scene in scenes]),
        ("tennis_clean.tif", "learned", [gd.io.read(data_folder() / "series/tennis_clean.tif").data / np.float32(255)]),
        ("still", "end-ccad", still),
    ]
    header(
        f"{FRAMES} frames, sigma {SIGMA * 255:.0f}",
        "method",
        "gain, dB",
        "worst scene",
        "worst frame",
        "time / frame by frame",
    )
    for name, method, truths in cases:
        gains, costs = map(np.array, zip(*(frame_gains(truth, method) for truth in truths), strict=True))
        row(
            name,
            method,
            *(f"{x:.2f}" for x in (gains.mean(), gains.mean(axis=1).min(), gains.min())),
            f"{np.median(costs):.1f}",
        )


def brain(name):
    """The middle of a volume, over the 99.9th percentile of all of it."""
    whole = gd.io.read(data_folder() / "clean_volumes" / f"{name}.nii.gz").data.astype(np.float32)
    middle = whole[tuple(slice(length // 2 - CUBE // 2, length // 2 + CUBE // 2) for length in whole.shape)]
    return middle / np.float32(np.percentile(whole, 99.9))


def in_depth():
    header(f"central {CUBE}³, sigma a tenth of the peak", "gd.denoise, dB", "BM4D told sigma, dB", "times as fast")
    for name in ("ch2", "inia19-t1-brain"):
        truth = brain(name)
        image = noisy(truth, 0, 0.1)
        began = time.perf_counter()
        theirs = bm4d.bm4d(image, 0.1)
        speed = (time.perf_counter() - began) / seconds(gd.denoise, image)
        row(
            name,
            *(f"{gd.metrics.psnr(truth, result, 1):.2f}" for result in (gd.denoise(image), theirs)),
            f"{speed:.0f}",
        )


def diffusion_phantom(volumes):
    """Fibres of random direction in a brain's white matter, seen with no gradient and then along others."""
    rng = np.random.default_rng(0)
    tissue = brain("ch2")[8:48, 8:48, 16:40, None]
    fibres = ndimage.gaussian_filter(rng.normal(size=(3, *tissue.shape[:3])), (0, 2.5, 2.5, 2.5))
    gradients = rng.normal(size=(3, volumes))
    cosines = np.einsum("ixyz,in->xyzn", *(each / np.linalg.norm(each, axis=0) for each in (fibres, gradients)))
    attenuation = 1.5 - 2 * tissue + 1.5 * (5 * tissue - 1.7).clip(0, 1) * cosines**2
    return ((1.1 - tissue) * np.exp(-attenuation * (np.arange(volumes) > 0))).astype(np.float32)


def through_nifti(scan):
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.nii"), Path(folder, "out.nii")
        nibabel.save(nibabel.Nifti1Image(scan, np.eye(4)), source)
        gd.io.denoise_file(source, target)
        return gd.io.read(target).data


def across_bands():
    header("data", "noisy, dB", "each band or volume alone, dB", "together, dB")
    cube = gd.io.read(data_folder() / "series/jasper_ridge_bands.tif").data.astype(np.float32)
    cube = np.moveaxis(cube, np.argmax(cube.shape), -1) / np.ptp(cube)
    cases = [("jasper_ridge_bands.tif, sigma 0.1", cube, 0.1, lambda image: gd.denoise(image, channel_axis=-1))]
    for volumes in (13, 33):
        cases.append(
            (f"diffusion phantom, {volumes} volumes, sigma 0.04", diffusion_phantom(volumes), 0.04, through_nifti)
        )
    for name, truth, sigma, together in cases:
        image = noisy(truth, 0, sigma)
        results = (image, gd.denoise(image, batch_axis=-1), together(image))
        row(name, *(f"{gd.metrics.psnr(truth, result, 1):.2f}" for result in results))


PARTS = {"time": over_time, "depth": in_depth, "bands": across_bands}
for part in sys.argv[1:] or PARTS:
    PARTS[part]()

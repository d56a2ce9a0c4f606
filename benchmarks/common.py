"""Inputs and measurements that the benchmarks share. Images run from 0 to 1, in float32."""

import ctypes
import os
import re
import sys
import time
from pathlib import Path

import numpy as np

import gpudiffuse as gd
from gpudiffuse.backend import buffers

SIGMA = 25 / 255


def data_folder():
    if not os.environ.get("GPUDIFFUSE_DATA"):
        print("skipped: set GPUDIFFUSE_DATA to the folder of test images")
        sys.exit(0)
    return Path(os.environ["GPUDIFFUSE_DATA"])


def images(name):
    return [gd.io.read(path).data / np.float32(255) for path in sorted((data_folder() / name).iterdir())]


def noisy(image, seed=0, sigma=SIGMA):
    return gd.noise.gaussian(image, sigma, seed=seed)


def mosaic(rows, columns):
    """Set12's five large images, repeated."""
    tiles = [image for image in images("set12") if image.shape == (512, 512)]
    grid = [[tiles[(3 * i + j) % len(tiles)] for j in range(-(-columns // 512))] for i in range(-(-rows // 512))]
    return np.block(grid)[:rows, :columns].copy()


def stripes(shape):
    """Slanted stripes of 0 and 1, for benchmarks that need no test images."""
    return (sum(np.ix_(*map(range, shape))) // 64 % 2).astype(np.float32)


def frames(count):
    return mosaic(2048, 2048).reshape(64, 32, 64, 32).transpose(0, 2, 1, 3).reshape(-1, 32, 32)[:count].copy()


def mean_psnr(function, truths, sigma=SIGMA):
    return np.mean(
        [gd.metrics.psnr(truth, function(noisy(truth, seed, sigma)), 1.0) for seed, truth in enumerate(truths)]
    )


def seconds(function, *arguments, patience=3.0):
    """The best of up to 15 runs; no new run starts after `patience` seconds."""
    times = []
    while len(times) < 15 and sum(times) < patience:
        began = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak_bytes(function, *arguments):
    """How far resident memory rises during a call, its result included. Linux only."""
    if sys.platform != "linux":
        return np.nan
    buffers.free_all()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_bytes("VmRSS")
    function(*arguments)
    return resident_bytes("VmHWM") - before


def header(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)

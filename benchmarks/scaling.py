"""The tridiagonal solver, scaling with size, threads and batches, start-up, and each kernel's limit.

python benchmarks/scaling.py
"""

import collections
import functools
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import frames, header, mosaic, noisy, peak_bytes, row, seconds
from scipy.linalg.lapack import sgtsv

import gpudiffuse as gd
from gpudiffuse.backend.cpu import CpuLauncher
from gpudiffuse.backend.launcher import Grid
from gpudiffuse.denoisers.learned import weights

IMAGE = noisy(mosaic(2048, 2048))
# What a launch reads and writes for each pixel, counted from the code.
WORDS = {
    "Ccad": 4,
    "LocalMean": 3,
    "Grow": 3,
    "Equalize": 2,
    "AdiSweep, rows": 7,
    "AdiSweep, columns": 6,
    "PeronaMalik": 2,
    "Curve": 2,
    "TensorDiffusion": 5,
    "FluxAscent": 6,
}
# Each learned method's kernel, its network, and how many views of the image it takes.
STAGES = {"GreyStage": ("grey", 1), "FastGreyStage": ("fast-grey", 1), "BestGreyStage": ("best-grey", 2)}


def multiply_adds(name, views):
    """For each pixel, over all steps and levels."""
    spec = weights.load(name).spec
    in_a_stage = sum(math.prod(shape[1:]) for matrix, shape in spec.shapes.items() if matrix != "fidelity")
    return views * spec.steps * sum(0.25**level for level in range(spec.levels)) * in_a_stage / spec.stride**2


def tridiagonal():
    lower, upper, rhs = np.random.default_rng(0).random((3, 2048, 2048), np.float32)
    system = (lower, 2 + lower + upper, upper, rhs)

    def lapack(a, b, c, d):
        return [sgtsv(a[i, 1:], b[i], c[i, :-1], d[i])[3] for i in range(len(d))]

    peer = seconds(lapack, *system)  # on rows, its better case, for both comparisons
    for axis in (1, 0):
        row(
            f"solve_tridiagonal along axis {axis}, times as fast as gtsv",
            f"{peer / seconds(gd.solve_tridiagonal, *system, axis):.1f}",
        )


def growth(method):
    denoise = functools.partial(gd.denoise, method=method)

    def on_threads(count, image):
        gd.set_threads(count)
        denoise(image)
        gd.set_threads(None)

    huge, batch = noisy(mosaic(6144, 6912)), noisy(frames(2000))
    runs = [(denoise, IMAGE), (denoise, huge), (functools.partial(denoise, batch_axis=0), batch)]
    runs += [(functools.partial(on_threads, count), IMAGE) for count in (1, 2)]
    rounds = [[seconds(run, image, patience=1) / image.size for run, image in runs] for _ in range(3)]
    base, large, small, one, two = np.min(rounds, axis=0)
    memory = (peak_bytes(denoise, huge) / huge.size) / (peak_bytes(denoise, IMAGE) / IMAGE.size)
    row(f"{method}, time per pixel at 42 megapixels / at 4", f"{large / base:.2f}")
    row(f"{method}, memory per pixel at 42 megapixels / at 4", f"{memory:.2f}")
    row(f"{method}, time per pixel of 2000 frames of 32 x 32 / one large image", f"{small / base:.2f}")
    row(f"{method}, times as fast on two threads as on one", f"{one / two:.2f}")


def start_up(folder):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}

    def python(*arguments):
        run = functools.partial(subprocess.run, [sys.executable, *arguments], check=True, env=environment)
        run()  # compiles the bytecode, as installing does
        return seconds(run, patience=10)

    numpy = python("-c", "import numpy")
    for name, code in (("importing", "gpudiffuse"), ("loading denoise", "gpudiffuse; gpudiffuse.denoise")):
        row(f"seconds that {name} adds to NumPy's import", f"{python('-c', f'import numpy, {code}') - numpy:.2f}")
    gd.io.write(source := Path(folder, "in.png"), (IMAGE[:512, :512].clip(0, 1) * 255).astype(np.uint8))
    command = (
        "-m",
        "gpudiffuse",
        "denoise",
        source,
        "-o",
        Path(folder, "out.png"),
        "--overwrite",
        "-q",
        "--device",
        "cpu",
    )
    row("seconds for a 512 x 512 PNG through the command", f"{python(*command):.2f}")


def kernels():
    """The memory limit is a threaded copy between arrays of this size; the arithmetic one is BLAS."""
    launcher, start, spent = CpuLauncher(), CpuLauncher._start, collections.defaultdict(list)
    arrays = [np.ones((1, 1, 2048, 2048), np.float32) for _ in range(8)]

    def copies():
        for source, out in zip(arrays[::2], arrays[1::2], strict=True):
            launcher.launch("Combine", Grid(out.shape, out.dtype), x=source, a=1.0, out=out)

    word = seconds(copies) / len(arrays)

    def timed(self, kernel, grid, packed, totals):
        began = time.perf_counter()
        start(self, kernel, grid, packed, totals)
        name = kernel + {2: ", rows", 1: ", columns"}[packed.axis] if kernel == "AdiSweep" else kernel
        spent[name].append(time.perf_counter() - began)

    CpuLauncher._start = timed
    for method in ("end-ccad", "perona-malik", "learned", "learned-fast", "learned-best", "edge-enhancing", "rof") * 3:
        gd.denoise(IMAGE, method)
    CpuLauncher._start = start
    header("kernel", "ns per pixel", "limit", "ns at the limit", "share of the limit")
    matrix = np.ones((2048, 2048), np.float32)
    limits = {name: (np.median(spent[name]), f"{words} words", words * word) for name, words in WORDS.items()}
    blas = seconds(np.matmul, matrix, matrix) / 2048**3 * IMAGE.size
    for kernel, network in STAGES.items():
        count = multiply_adds(*network)
        taken = np.reshape(spent[kernel], (3, -1)).sum(axis=1).min()
        limits[f"{kernel}, all its launches"] = (taken, f"{count:.0f} multiply-adds", count * blas)
    for name, (taken, limit, least) in limits.items():
        row(name, f"{1e9 * taken / IMAGE.size:.2f}", limit, f"{1e9 * least / IMAGE.size:.2f}", f"{least / taken:.0%}")


header("measure", "value")
tridiagonal()
growth("learned")
growth("end-ccad")
growth("perona-malik")
with tempfile.TemporaryDirectory() as scratch:
    start_up(scratch)
kernels()

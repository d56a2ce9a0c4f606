"""The commands that only look: compare, methods, info and selftest."""

import argparse
import json
import math
import textwrap

import numpy as np

from .. import __version__, metrics
from ..api import denoise
from ..backend import cpu, devices
from ..backend.namespace import Array
from ..io.files import read
from ..noise import gaussian
from ..recipes.catalogue import METHODS
from ..recipes.defaults import option_names

_AGREEMENT = 2e-3  # of the noise level, in float32


def compare(arguments: argparse.Namespace) -> int:
    reference = read(arguments.reference)._exported("*ZYXC")
    truth, layout = reference.data, reference._layout
    valid = np.isfinite(truth) if (mask := reference.arguments["mask"]) is None else np.isfinite(truth) & mask
    if not valid.any():
        raise ValueError(f"{arguments.reference} has no valid pixels")
    peak = arguments.data_range
    if peak is None and truth.dtype.kind in "iu" and truth.dtype.itemsize <= 2:
        peak = 2 ** (reference.bits or 8 * truth.dtype.itemsize) - 1
    elif peak is None:
        peak = float(truth[valid].max()) - float(truth[valid].min()) or 1.0
    for path in arguments.images:
        image = read(path)._exported("*ZYXC").data
        if image.shape != truth.shape:
            raise ValueError(f"{path} has shape {image.shape}, but the reference has {truth.shape}")
        # SSIM needs whole windows, so holes are made alike in both images.
        filled: list[Array] = [np.where(valid, array, np.mean(truth[valid])) for array in (truth, image)]
        if reference.alpha:
            filled = [np.delete(array, reference.alpha, axis=-1) for array in filled]
        frames = zip(*(array.reshape(-1, *array.shape[len(layout["batch_axis"]) :]) for array in filled), strict=True)
        channel_axis = None if layout["channel_axis"] is None else -1
        scores = {
            "psnr": metrics.psnr(truth[valid], image[valid], peak),
            "ssim": float(np.mean([metrics.ssim(a, b, peak, channel_axis=channel_axis) for a, b in frames])),
            "snr": metrics.snr(truth[valid], image[valid]),
            "mae": metrics.mae(truth[valid], image[valid]),
        }
        if arguments.json:
            finite = {name: value if math.isfinite(value) else None for name, value in scores.items()}
            print(json.dumps({"image": path, **finite, "data_range": peak}))
        else:
            print(
                "{}: PSNR {psnr:.2f} dB, SSIM {ssim:.4f}, SNR {snr:.2f} dB, MAE {mae:.4g} (range {:g})".format(
                    path, peak, **scores
                )
            )
    return 0


def list_methods(arguments: argparse.Namespace) -> int:
    print(f"{'learned':22}trained reaction-diffusion; the cleanest, and what auto chooses")
    for name, method in METHODS.items():
        print(f"{name:22}{method.summary}")
        print(
            textwrap.fill(", ".join(option_names(name, {})), 110, initial_indent=" " * 24, subsequent_indent=" " * 24)
        )
    return 0


def info(arguments: argparse.Namespace) -> int:
    gpu, reason = devices.working_gpu()
    print(f"gpudiffuse {__version__}")
    print(f"array engine: NumPy {np.__version__}")
    if cpu.extension():
        print(f"compiled CPU engine: instruction set {cpu.instruction_set()}, {cpu.get_threads()} threads")
    else:
        print("compiled CPU engine: not built, so the slow array engine is in use; reinstall with GCC or Clang present")
    print(f"compiled CUDA engine: {f'cuda:{gpu.index}' if gpu else f'not in use. {reason}'}")
    return 0


def selftest(arguments: argparse.Namespace) -> int:
    gpu = devices.choose(arguments.device, None)
    paths = ["cpu"] * bool(cpu.extension()) + ([f"cuda:{gpu.index}"] if gpu else [])
    cases = [
        ("learned", (45, 70)),
        ("learned", (30, 37, 3)),
        ("end-ccad", (150, 70)),
        ("end-ccad", (5, 17, 23)),
        ("perona-malik", (45, 70)),
    ]
    failures = 0
    for method, shape in cases:
        noisy = gaussian((np.indices(shape).sum(axis=0) // 16 % 2 * 8).astype(np.float32), 1.0, seed=0)
        expected = denoise(noisy, method, sigma=1.0, engine="array")
        for device in paths:
            error = float(np.abs(denoise(noisy, method, sigma=1.0, engine="compiled", device=device) - expected).max())
            failures += not error < _AGREEMENT
            verdict = "ok" if error < _AGREEMENT else "FAILED"
            print(f"{device:8}{method:14}{shape!s:14}differs by {error:.1e} sigma: {verdict}")
    if not gpu and arguments.device == "auto":
        print(f"No GPU was tested. {devices.working_gpu()[1]}")
    return int(failures > 0 or not paths)

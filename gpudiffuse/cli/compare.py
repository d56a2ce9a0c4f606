"""`gpudiffuse compare`: scores images against a reference."""

import argparse
import json
import math

import numpy as np

from .. import metrics
from ..backend.arrays import HostArray
from ..io.export import exported
from ..io.files import read
from ..io.picture import Picture, axis_arguments

_ORDER = "*ZYXC"  # files of any format are compared with their axes in this order


def run(arguments: argparse.Namespace) -> int:
    """Print a line of scores for each image."""
    reference = exported(read(arguments.reference), _ORDER)
    valid = np.isfinite(reference.data)
    if (mask := reference.arguments["mask"]) is not None:
        valid &= mask
    if not valid.any():
        raise ValueError(f"{arguments.reference} has no valid pixels")
    data_range = arguments.data_range
    if data_range is None:
        data_range = _data_range(reference, valid)

    for path in arguments.images:
        image = exported(read(path), _ORDER).data
        if image.shape != reference.data.shape:
            raise ValueError(f"{path} has shape {image.shape}, but the reference has {reference.data.shape}")
        truth = reference.data[valid]
        scores = {
            "psnr": metrics.psnr(truth, image[valid], data_range),
            "ssim": _mean_ssim(reference, image, valid, data_range),
            "snr": metrics.snr(truth, image[valid]),
            "mae": metrics.mae(truth, image[valid]),
        }
        if arguments.json:
            finite = {name: score if math.isfinite(score) else None for name, score in scores.items()}
            print(json.dumps({"image": path, **finite, "data_range": data_range}))
        else:
            line = "PSNR {psnr:.2f} dB, SSIM {ssim:.4f}, SNR {snr:.2f} dB, MAE {mae:.4g}".format(**scores)
            print(f"{path}: {line} (range {data_range:g})")
    return 0


def _data_range(reference: Picture, valid: HostArray) -> float:
    """That of the bit depth for integers of up to 16 bits, and otherwise that of the values."""
    dtype = reference.data.dtype
    if dtype.kind in "iu" and dtype.itemsize <= 2:
        return 2 ** (reference.bits or 8 * dtype.itemsize) - 1
    values = reference.data[valid]
    return float(values.max()) - float(values.min()) or 1.0


def _mean_ssim(reference: Picture, image: HostArray, valid: HostArray, data_range: float) -> float:
    axes = axis_arguments(reference)
    filler = np.mean(reference.data[valid])

    def frames(array: HostArray) -> HostArray:
        array = np.where(valid, array, filler)  # SSIM needs whole windows, so holes are made alike in both images
        if reference.alpha:
            array = np.delete(array, reference.alpha, axis=-1)
        return array.reshape(-1, *array.shape[len(axes["batch_axis"]) :])

    channel_axis = None if axes["channel_axis"] is None else -1
    pairs = zip(frames(reference.data), frames(image), strict=True)
    return float(np.mean([metrics.ssim(*pair, data_range, channel_axis=channel_axis) for pair in pairs]))

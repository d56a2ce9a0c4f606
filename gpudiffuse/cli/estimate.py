"""`gpudiffuse estimate`: says what noise a file has, and saves that for a whole series."""

import argparse
from pathlib import Path

import numpy as np

from ..api import estimate_noise
from ..backend.arrays import HostArray
from ..io.atomic import atomic
from ..io.denoising import Overrides
from ..io.files import read
from ..io.picture import valid_pixels
from ..noise.estimate import NoiseEstimate
from ..noise.model import KINDS
from .paths import check_not_inputs


def run(arguments: argparse.Namespace) -> int:
    """Print the noise of the file's first image, and write it as JSON if asked to."""
    picture = Overrides(axes=arguments.axes, nodata=arguments.nodata).applied_to(
        read(arguments.input, dataset=arguments.dataset)
    )
    valid = valid_pixels(picture, picture.data, ...)
    axes = "".join(letter for letter in picture.axes if letter in "XYZC")

    def first_image(array: HostArray) -> HostArray:
        """The first of each batch axis, without alpha, as `denoise` will see it."""
        image = array[tuple(slice(None) if letter in axes else 0 for letter in picture.axes)]
        if picture.alpha:
            return np.delete(image, picture.alpha, axis=axes.index("C"))
        return image

    estimate = estimate_noise(
        first_image(picture.data),
        arguments.noise,
        channel_axis=axes.index("C") if "C" in axes else None,
        mask=None if valid is None else first_image(valid),
    )
    if arguments.output:
        check_not_inputs([Path(arguments.output)], [Path(arguments.input)])
        with atomic(Path(arguments.output), arguments.overwrite) as draft:
            draft.write_text(estimate.to_json(), encoding="utf-8")
    print(f"{arguments.input}: {estimate}")
    return 0


def kind_or_estimate(text: str) -> str | NoiseEstimate:
    """The value of --noise: a kind, or the estimate in a file."""
    if text in KINDS:
        return text
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"expected one of {', '.join(KINDS)}, or an estimate's file; got {text!r}")
    try:
        return NoiseEstimate.from_json(Path(text).read_bytes())
    except (ValueError, OSError) as error:
        raise argparse.ArgumentTypeError(f"{text}: {error}") from error

"""The gpudiffuse command."""

import argparse
import json
import logging
import sys
import traceback
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..backend.engine import ENGINES
from ..denoisers.registry import methods
from ..io.formats import FORMATS
from ..noise.model import KINDS
from . import batch, compare, estimate, inspection
from .log import one_line

_USAGE_ERROR = 2
_INTERRUPTED = 130  # as shells report Ctrl-C
_PYTHON_WORDS = {"True": True, "False": False, "None": None}


def _numbers(text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number, or several joined by commas, got {text!r}") from None
    if len(values) == 1:
        return values[0]
    return values


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as steps=5, got {text!r}")
    return name.replace("-", "_"), _option_value(value)


def _option_value(text: str) -> Any:
    """JSON, one of Python's own words or a number such as .5; anything else stays text."""
    if text in _PYTHON_WORDS:
        return _PYTHON_WORDS[text]
    try:
        return json.loads(text)
    except ValueError:
        if text.replace(".", "", 1).isdecimal():
            return float(text)
        return text


def _add_denoise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files, folders or quoted patterns such as 'a/**/*.tif'"
    )
    parser.add_argument("-o", "--output", required=True, help="a file for one input, else a folder")
    group = parser.add_argument_group("denoising")
    group.add_argument(
        "--method", default="auto", choices=("auto", *methods()), metavar="M", help="see `gpudiffuse methods`"
    )
    group.add_argument(
        "--sigma", type=_numbers, metavar="S", help="the noise level in the file's units, or one per channel"
    )
    group.add_argument(
        "--strength", type=float, default=1.0, metavar="X", help="larger is smoother, 0 changes nothing (default 1)"
    )
    group.add_argument(
        "--noise",
        default="auto",
        type=estimate.kind_or_estimate,
        metavar=f"{{{','.join(KINDS)}}}|FILE",
        help="the kind of noise, or a file from `gpudiffuse estimate`",
    )
    group.add_argument(
        "--option", type=_option, action="append", default=[], metavar="NAME=VALUE", help="one of the method's options"
    )
    group = parser.add_argument_group("what the file holds, if it does not say so itself")
    group.add_argument("--axes", help="a letter per axis: XYZ space, C channels, T time, any other a batch")
    group.add_argument("--time-axis", type=int, metavar="N", help="use this axis as time, whatever the method")
    group.add_argument("--spacing", type=_numbers, metavar="H,H,H", help="pixel size along each spatial axis")
    group.add_argument("--nodata", type=float, metavar="V", help="the value that marks a hole")
    group.add_argument("--stack", type=str.upper, choices=("Z", "T"), help="numbered files are one volume or series")
    group.add_argument("--dataset", metavar="NAME", help="which array of an HDF5 file or a Zarr group")
    group = parser.add_argument_group("resources")
    group.add_argument(
        "--device",
        default="auto",
        metavar="D",
        help="cpu, cuda, cuda:N, cuda:all for every GPU, or auto: a GPU if one works (default)",
    )
    group.add_argument("--engine", default="auto", choices=ENGINES)
    group.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    group.add_argument("--memory", metavar="SIZE", help="such as 1G; default: half of the machine's")
    group.add_argument(
        "--max-pixels", type=lambda text: int(float(text)), metavar="N", help="default: 2^30, or 2^36 if streamed"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="compute on this Dask cluster")
    group = parser.add_argument_group("outputs")
    group.add_argument("--format", choices=FORMATS, help="default: by the output's suffix, or each input's own")
    group.add_argument("--dtype", choices=("float32", "float64"), help="write floats; default: the input's type")
    group.add_argument("--overwrite", action="store_true", help="replace existing outputs instead of skipping them")
    group.add_argument("--report", metavar="FILE", help="append one JSON line per input; - is standard output")
    group.add_argument(
        "--preview",
        nargs="?",
        const="",
        metavar="PATH",
        help="draw input, output and residual; default: NAME.preview.png",
    )
    group.add_argument("-q", "--quiet", action="store_true", help="print only errors, and notes on what is not kept")


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="of a stack of frames, the first is taken")
    parser.add_argument("-o", "--output", metavar="FILE", help="write JSON here, for `denoise --noise FILE`")
    parser.add_argument("--noise", default="auto", choices=KINDS)
    parser.add_argument("--axes", help="a letter per axis: XYZ space, C channels, any other a batch")
    parser.add_argument("--nodata", type=float, metavar="V", help="the value that marks a hole")
    parser.add_argument("--dataset", metavar="NAME", help="which array of an HDF5 file or a Zarr group")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gpudiffuse", description="Removes noise from images and volumes by PDE diffusion."
    )
    parser.add_argument("--version", action="version", version=f"gpudiffuse {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(run=run)
        subparser.add_argument("--debug", action="store_true", help="print a traceback with each error")
        return subparser

    _add_denoise(command("denoise", batch.run, "denoise files"))
    _add_estimate(command("estimate", estimate.run, "say what noise a file has, and save that for a series"))
    scores = command("compare", compare.run, "PSNR, SSIM, SNR and MAE against a reference")
    scores.add_argument("reference")
    scores.add_argument("images", nargs="+", metavar="image")
    scores.add_argument(
        "--data-range", type=float, help="default: of the bit depth, or of the reference if it has floats"
    )
    scores.add_argument("--json", action="store_true", help="one JSON line per image")
    listing = command("methods", inspection.list_methods, "list the methods and their options")
    listing.add_argument("method", nargs="?", metavar="METHOD", help="say what this method's options mean")
    command("info", inspection.info, "say which engines, instruction set and threads are in use")
    selftest = command(
        "selftest", inspection.selftest, "compare the GPU and the compiled CPU engine with the array engine"
    )
    selftest.add_argument(
        "--device", default="auto", help="cuda or cuda:N to fail without that GPU; cpu to leave it out"
    )
    return parser


def _with_nodata_joined(words: Sequence[str]) -> list[str]:
    """argparse takes -3.4e38 and -inf for flags, unless they are joined to theirs."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--nodata"] and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0 if all went well, 1 if some work failed, and 2 if the request itself is wrong."""
    arguments = _parser().parse_args(_with_nodata_joined(sys.argv[1:] if argv is None else argv))
    for codec in ("tifffile", "imagecodecs", "pydicom"):  # what matters in their logs becomes an error of ours
        logging.getLogger(codec).addHandler(logging.NullHandler())
    try:
        return arguments.run(arguments)
    except KeyboardInterrupt:
        print("gpudiffuse: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        if arguments.debug:
            traceback.print_exc()
        print(f"gpudiffuse: {one_line(error)}", file=sys.stderr)
        return _USAGE_ERROR

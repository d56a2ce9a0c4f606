"""The gpudiffuse command."""

import argparse
import json
import logging
import sys
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..backend.engine import ENGINES
from ..io.files import SUFFIXES
from ..noise.estimate import KINDS
from ..recipes.catalogue import methods
from . import batch, inspection

_USAGE_ERROR, _INTERRUPTED = 2, 130


def _numbers(text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number, or several joined by commas, got {text!r}") from None
    return values if len(values) > 1 else values[0]


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as steps=5, got {text!r}")
    try:
        return name.replace("-", "_"), json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        return name.replace("-", "_"), float(value) if value.replace(".", "", 1).isdecimal() else value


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
    group.add_argument("--noise", default="auto", choices=KINDS)
    group.add_argument(
        "--option", type=_option, action="append", default=[], metavar="NAME=VALUE", help="one of the method's options"
    )
    group = parser.add_argument_group("what the file holds, if it does not say so itself")
    group.add_argument("--axes", help="a letter per axis: XYZ space, C channels, any other a batch")
    group.add_argument("--spacing", type=_numbers, metavar="H,H,H", help="pixel size along each spatial axis")
    group.add_argument("--nodata", type=float, metavar="V", help="the value that marks a hole")
    group = parser.add_argument_group("resources")
    group.add_argument(
        "--device", default="auto", metavar="D", help="cpu, cuda, cuda:N, or auto: a GPU if one works (default)"
    )
    group.add_argument("--engine", default="auto", choices=ENGINES)
    group.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    group.add_argument("--memory", metavar="SIZE", help="such as 1G; default: half of the machine's")
    group.add_argument(
        "--max-pixels", type=lambda text: int(float(text)), metavar="N", help="default: 2^30, or 2^36 if streamed"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="compute on this Dask cluster")
    group = parser.add_argument_group("outputs")
    group.add_argument("--format", choices=SUFFIXES, help="default: by the output's suffix, or each input's own")
    group.add_argument("--overwrite", action="store_true", help="replace existing outputs instead of skipping them")
    group.add_argument("--report", metavar="FILE", help="append one JSON line per input; - is standard output")
    group.add_argument(
        "--preview",
        nargs="?",
        const="",
        metavar="PATH",
        help="draw input, output and residual; default: NAME.preview.png",
    )
    group.add_argument("-q", "--quiet", action="store_true", help="print errors only")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gpudiffuse", description="Removes noise from images and volumes by PDE diffusion."
    )
    parser.add_argument("--version", action="version", version=f"gpudiffuse {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    _add_denoise(command("denoise", batch.run, "denoise files"))
    compare = command("compare", inspection.compare, "PSNR, SSIM, SNR and MAE against a reference")
    compare.add_argument("reference")
    compare.add_argument("images", nargs="+", metavar="image")
    compare.add_argument(
        "--data-range", type=float, help="default: of the bit depth, or of the reference if it has floats"
    )
    compare.add_argument("--json", action="store_true", help="one JSON line per image")
    command("methods", inspection.list_methods, "list the methods and their options")
    command("info", inspection.info, "say which engines, instruction set and threads are in use")
    selftest = command(
        "selftest", inspection.selftest, "compare the GPU and the compiled CPU engine with the array engine"
    )
    selftest.add_argument(
        "--device", default="auto", help="cuda or cuda:N to fail without that GPU; cpu to leave it out"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 if all went well, 1 if some work failed, and 2 if the request itself is wrong."""
    arguments = _parser().parse_args(argv)
    for codec in ("tifffile", "imagecodecs"):  # what matters in their logs becomes an error of ours
        logging.getLogger(codec).addHandler(logging.NullHandler())
    try:
        return arguments.run(arguments)
    except KeyboardInterrupt:
        print("gpudiffuse: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        print(f"gpudiffuse: {batch.one_line(error)}", file=sys.stderr)
        return _USAGE_ERROR

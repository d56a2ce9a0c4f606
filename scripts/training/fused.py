"""The stage in stage.cpp as a PyTorch function. It is compiled for this machine on first use."""

import ctypes
import functools
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

HERE = Path(__file__).parent
REACH = 2  # of a 5 x 5 filter
SPARE_FLOATS = 256  # stage.cpp works in whole runs, and so reads and writes past an image's end
VECTOR_BYTES = {"AVX512": 64, "AVX2": 32}


@functools.cache
def _library() -> ctypes.CDLL:
    vector_bytes = VECTOR_BYTES.get(torch.backends.cpu.get_cpu_capability(), 16)
    flags = ["-std=c++17", "-O2", "-march=native", "-shared", "-fPIC", f"-DGD_BYTES={vector_bytes}"]
    headers = HERE.parents[1] / "gpudiffuse" / "kernels"
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "stage.so")
        subprocess.run(["c++", *flags, f"-I{headers}", HERE / "stage.cpp", "-o", built], check=True)
        return ctypes.CDLL(str(built))


def _call(name: str, shape: tuple[int, ...], *tensors: Tensor) -> None:
    pointers = (ctypes.c_void_p(tensor.data_ptr()) for tensor in tensors)
    getattr(_library(), name)((ctypes.c_int * len(shape))(*shape), *pointers)


def _zeros(shape: tuple[int, ...]) -> Tensor:
    return torch.zeros(math.prod(shape) + SPARE_FLOATS)[:-SPARE_FLOATS].view(shape)


def _interior(padded: Tensor) -> Tensor:
    return padded[..., REACH:-REACH, REACH:-REACH]


class Stage(torch.autograd.Function):
    """Maps an image that is padded by REACH to the divergence of its flux.

    `precision` is 1 / variance at each pixel. Each image has its own pooling and mixing.
    """

    @staticmethod
    def forward(ctx: Any, padded: Tensor, precision: Tensor, *matrices: Tensor) -> Tensor:
        images, channels, padded_height, padded_width = padded.shape
        height, width = precision.shape[2:]
        filters = matrices[0].shape[1]
        # A pixel's position is that of the first tap of its window.
        placed_precision = _zeros((images, 1, padded_height, padded_width))
        placed_precision[..., :height, :width] = precision
        ctx.shape = (images, channels, filters, height, width)
        ctx.inputs = (_zeros(padded.shape).copy_(padded), placed_precision, *(each.contiguous() for each in matrices))
        result = _zeros(padded.shape)
        _call("forward", ctx.shape, *ctx.inputs, result)
        return _interior(result)

    @staticmethod
    def backward(ctx: Any, d_result: Tensor) -> tuple[Tensor, ...]:
        padded, precision, *matrices = ctx.inputs
        height, width = d_result.shape[2:]
        d_padded_result = _zeros(padded.shape)
        _interior(d_padded_result).copy_(d_result)
        d_padded = _zeros(padded.shape)
        d_log_precision = _zeros(precision.shape)
        d_matrices = [torch.empty_like(matrix) for matrix in matrices]
        _call("backward", ctx.shape, *ctx.inputs, d_padded_result, d_padded, d_log_precision, *d_matrices)
        d_precision = d_log_precision[..., :height, :width] / precision[..., :height, :width]
        return (d_padded, d_precision, *d_matrices)

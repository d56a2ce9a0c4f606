"""The stage in stage.cpp as a PyTorch function. It is compiled for this machine on first use."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# These four are as in stage.cpp.
LANES = 8
REACH = 2
RUN = 12
WIDE = 4
# The options of glibc's mallopt that keep freed memory, which the system would otherwise clear anew.
TRIM_THRESHOLD = -1
MMAP_THRESHOLD = -3


@functools.cache
def _library() -> ctypes.CDLL:
    flags = ["-std=c++17", "-O3", "-march=native", "-mtune=generic", "-shared", "-fPIC", "-Wno-ignored-attributes"]
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(TRIM_THRESHOLD, 1 << 30)
        mallopt(MMAP_THRESHOLD, 1 << 25)
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "stage.so")
        subprocess.run(["c++", *flags, Path(__file__).with_name("stage.cpp"), "-o", built], check=True)
        return ctypes.CDLL(str(built))


def _pointers(tensors: list[Tensor]) -> ctypes.Array:
    return (ctypes.c_void_p * len(tensors))(*(tensor.data_ptr() for tensor in tensors))


def _to_lanes(batch: Tensor) -> Tensor:
    """(group, ..., lane), from (image, ...)."""
    return batch.unflatten(0, (-1, LANES)).movedim(1, -1).contiguous()


def _from_lanes(groups: Tensor) -> Tensor:
    return groups.movedim(-1, 1).flatten(0, 1).contiguous()


class _Stage(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shape: tuple[int, ...], *inputs: Tensor) -> Tensor:
        *_, filters, pools, rounds = shape
        ctx.shape = (ctypes.c_int * len(shape))(*shape)
        ctx.by_image = [_to_lanes(tensor) for tensor in inputs[:4]]
        ctx.matrices = [matrix.contiguous() for matrix in inputs[4:]]
        groups, cells, _ = ctx.by_image[1].shape
        ctx.kept = [torch.empty(groups, cells * count, LANES) for count in (filters, filters, (rounds + 1) * pools)]
        result = torch.zeros_like(ctx.by_image[0])
        for group in range(groups):
            own = [tensor[group] for tensor in ctx.by_image] + ctx.matrices
            kept = [tensor[group] for tensor in ctx.kept]
            _library().forward(ctx.shape, _pointers(own), _pointers(kept), ctypes.c_void_p(result[group].data_ptr()))
        return _from_lanes(result)

    @staticmethod
    def backward(ctx: Any, d_result: Tensor) -> tuple[Tensor | None, ...]:
        d_by_image = [torch.zeros_like(tensor) for tensor in ctx.by_image]
        d_matrices = [torch.zeros_like(matrix) for matrix in ctx.matrices]
        for group, d_own_result in enumerate(_to_lanes(d_result)):
            own = [tensor[group] for tensor in ctx.by_image] + ctx.matrices
            d_own = [tensor[group] for tensor in d_by_image] + d_matrices
            kept = [tensor[group] for tensor in ctx.kept]
            d_pointer = ctypes.c_void_p(d_own_result.data_ptr())
            _library().backward(ctx.shape, _pointers(own), _pointers(kept), d_pointer, _pointers(d_own))
        d_by_image[1] /= ctx.by_image[1]
        ctx.kept = None
        return (None, *map(_from_lanes, d_by_image), *d_matrices)


def divergence(image: Tensor, precision: Tensor, gains: tuple[Tensor, Tensor], matrices: tuple[Tensor, ...]) -> Tensor:
    """The divergence of a batch's flux. It is fastest for a multiple of LANES images.

    `precision` is 1 / variance at each cell, and so gives the stride. `gains` are each image's, on each
    filter's energy and flux. `matrices` are in the order of stage.cpp's `Inputs`.
    """
    count, channels, height, _ = image.shape
    rows, columns = precision.shape[2:]
    analysis, pooling, mixing, synthesis, smoothing, coupling = matrices
    if spare := -len(analysis) % WIDE:
        analysis, synthesis = (functional.pad(bank, (0, 0, 0, spare)) for bank in (analysis, synthesis))
    by_image = [
        functional.pad(image, (REACH,) * 4, mode="replicate"),
        functional.pad(precision.flatten(1), (0, -rows * columns % RUN), value=1),
        *gains,
    ]
    if spare := -count % LANES:
        by_image = [torch.cat([tensor, torch.ones(spare, *tensor.shape[1:])]) for tensor in by_image]
    shape = (channels, height // rows, rows, columns, len(analysis), *pooling.shape, len(coupling))
    padded = _Stage.apply(shape, *by_image, analysis, pooling, mixing, synthesis, smoothing, coupling)
    return padded[:count, :, REACH:-REACH, REACH:-REACH]

"""The stage in stage.cpp as a PyTorch function. It is compiled for this machine on import."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import torch

HERE = Path(__file__).parent
SPARE = 256


@functools.cache
def _library():
    width = {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "stage.so")
        flags = ["-std=c++17", "-O2", "-march=native", "-shared", "-fPIC", f"-DGD_BYTES={width}"]
        headers = HERE.parents[1] / "gpudiffuse" / "kernels"
        subprocess.run(["c++", *flags, f"-I{headers}", HERE / "stage.cpp", "-o", built], check=True)
        return ctypes.CDLL(str(built))


def _call(name, shape, *tensors):
    pointers = (ctypes.c_void_p(tensor.data_ptr()) for tensor in tensors)
    getattr(_library(), name)((ctypes.c_int * 7)(*shape), *pointers)


def _zeros(*shape):
    return torch.zeros(torch.Size(shape).numel() + SPARE)[:-SPARE].view(shape)


class Stage(torch.autograd.Function):
    """Maps an image padded by 2 to the divergence of its flux; w and v are given per image."""

    @staticmethod
    def forward(ctx, padded, *weights):
        _, w, _, q = weights = [matrix.contiguous() for matrix in weights]
        count, inputs, height, width = padded.shape
        outputs = len(q) // 25
        ctx.shape = (count, inputs, outputs, *w.shape[1:], height - 4, width - 4)
        ctx.inputs = (_zeros(*padded.shape).copy_(padded), *weights)
        out = _zeros(count, outputs, height, width)
        _call("forward", ctx.shape, *ctx.inputs, out)
        return out[..., 2:-2, 2:-2]

    @staticmethod
    def backward(ctx, d_out):
        padded, *weights = ctx.inputs
        d_padded = _zeros(*d_out.shape[:2], *padded.shape[2:])
        d_padded[..., 2:-2, 2:-2] = d_out
        gradients = (_zeros(*padded.shape), *map(torch.empty_like, weights))
        _call("backward", ctx.shape, *ctx.inputs, d_padded, *gradients)
        return gradients

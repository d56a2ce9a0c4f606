"""The CUDA kernels against the array engine on CuPy, cuCIM's TV and cuSPARSE's gtsv. Needs a GPU.

python benchmarks/gpu.py
"""

import functools
import sys

import numpy as np
from common import header, noisy, row, seconds

import gpudiffuse as gd
from gpudiffuse.backend.devices import working_gpu


def milliseconds(function, *arguments):
    def synchronised():
        function(*arguments)
        cupy.cuda.get_current_stream().synchronize()

    synchronised()  # compiles, and fills the memory pool
    return 1000 * seconds(synchronised)


def report(name, ours, peer_name, peer):
    row(name, f"{ours:.2f}", peer_name, f"{peer:.2f}", f"{peer / ours:.1f}")


def denoising():
    try:
        from cucim.skimage.restoration import denoise_tv_chambolle
    except ImportError:
        denoise_tv_chambolle = None
        print("cuCIM is not installed, so its TV is left out", file=sys.stderr)
    for shape in ((2048, 2048), (8192, 8192), (256, 256, 256)):
        image = cupy.asarray(noisy((sum(np.ix_(*map(range, shape))) // 64 % 2).astype(np.float32)))
        for method in ("end-ccad", "learned"):
            ours = milliseconds(gd.denoise, image, method)
            if image.size <= 2**24:
                report(
                    f"{method} {shape}",
                    ours,
                    "array engine",
                    milliseconds(functools.partial(gd.denoise, engine="array"), image, method),
                )
            if denoise_tv_chambolle:
                report(f"{method} {shape}", ours, "cuCIM TV", milliseconds(denoise_tv_chambolle, image, 0.075))


def gtsv(lower, diag, upper, rhs):
    from cupy_backends.cuda.libs import cusparse

    count, n = rhs.shape
    solution = rhs.copy()
    arguments = (
        cupy.cuda.device.get_cusparse_handle(),
        n,
        *(a.data.ptr for a in (lower, diag, upper, solution)),
        count,
        n,
    )
    workspace = cupy.empty(cusparse.sgtsv2StridedBatch_bufferSizeExt(*arguments), np.uint8)
    cusparse.sgtsv2StridedBatch(*arguments, workspace.data.ptr)
    return solution


def tridiagonal():
    for shape in ((2048, 2048), (65536, 64), (8, 65536)):
        lower, upper, rhs = cupy.asarray(np.random.default_rng(0).random((3, *shape), np.float32))
        lower[:, 0] = upper[:, -1] = 0
        system = (lower, 2 + lower + upper, upper, rhs)
        cupy.testing.assert_allclose(gd.solve_tridiagonal(*system), gtsv(*system), atol=1e-4)
        peer = milliseconds(gtsv, *system)
        report(f"rows of {shape}", milliseconds(gd.solve_tridiagonal, *system), "cuSPARSE", peer)
        columns = [cupy.ascontiguousarray(part.T) for part in system]
        report(f"columns of {shape[::-1]}", milliseconds(gd.solve_tridiagonal, *columns, 0), "cuSPARSE on rows", peer)


if __name__ == "__main__":
    gpu, reason = working_gpu()
    if gpu is None:
        print(f"skipped: {reason}")
        sys.exit(0)
    import cupy

    print(cupy.cuda.runtime.getDeviceProperties(gpu.index)["name"].decode())
    header("work", "ms", "peer", "ms", "times as fast")
    denoising()
    tridiagonal()

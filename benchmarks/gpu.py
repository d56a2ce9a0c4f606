"""The CUDA kernels against the CPU, the array engine on CuPy, cuCIM's TV and cuSPARSE's gtsv. Needs a GPU.

python benchmarks/gpu.py
"""

import functools
import sys

import numpy as np
from common import header, noisy, row, seconds, stripes

import gpudiffuse as gd
from gpudiffuse.backend import devices
from gpudiffuse.backend.namespace import to_host

IMAGES = ((2048, 2048), (8192, 8192), (256, 256, 256))
SYSTEMS = ((2048, 2048), (65536, 64), (8, 65536))
# The array engine holds dozens of copies of an image, and more than this may not fit a card.
MOST_PIXELS_FOR_ARRAYS = 2**24


def milliseconds(gpu, function, *arguments):
    marker = gpu.empty((1,), np.dtype(np.float32))

    def finished():
        function(*arguments)
        gpu.fetch(marker)  # waits for the stream

    finished()  # compiles, and fills the memory pool
    return 1000 * seconds(finished)


def report(name, ours, peer_name, peer):
    row(name, f"{ours:.2f}", peer_name, f"{peer:.2f}", f"{peer / ours:.1f}")


def cucim_tv():
    try:
        from cucim.skimage.restoration import denoise_tv_chambolle
    except ImportError:
        print("cuCIM is not installed, so its TV is left out", file=sys.stderr)
        return None
    return denoise_tv_chambolle


def denoising(gpu, shapes, tv):
    for shape in shapes:
        on_host = noisy(stripes(shape))
        image = devices.move(on_host, gpu)
        for method in ("end-ccad", "learned"):
            name = f"{method} {shape}"
            ours = milliseconds(gpu, gd.denoise, image, method)
            report(name, ours, "the CPU", 1000 * seconds(gd.denoise, on_host, method))
            if on_host.size <= MOST_PIXELS_FOR_ARRAYS:
                on_arrays = functools.partial(gd.denoise, engine="array")
                report(name, ours, "array engine", milliseconds(gpu, on_arrays, image, method))
            if tv:
                report(name, ours, "cuCIM TV", milliseconds(gpu, tv, image, 0.075))


def gtsv(lower, diag, upper, rhs):
    import cupy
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


def tridiagonal(gpu, shapes, solve_rows):
    for shape in shapes:
        lower, upper, rhs = np.random.default_rng(0).random((3, *shape), np.float32)
        lower[:, 0] = 0
        upper[:, -1] = 0
        system = (lower, 2 + lower + upper, upper, rhs)
        rows = [devices.move(part, gpu) for part in system]
        columns = [devices.move(part.T.copy(), gpu) for part in system]
        np.testing.assert_allclose(to_host(gd.solve_tridiagonal(*rows)), to_host(solve_rows(*rows)), atol=1e-4)
        peer = milliseconds(gpu, solve_rows, *rows)
        report(f"rows of {shape}", milliseconds(gpu, gd.solve_tridiagonal, *rows), "cuSPARSE", peer)
        ours = milliseconds(gpu, gd.solve_tridiagonal, *columns, 0)
        report(f"columns of {shape[::-1]}", ours, "cuSPARSE on rows", peer)


def main():
    gpu, reason = devices.working_gpu()
    if gpu is None:
        print(f"skipped: {reason}")
        return
    import cupy

    print(cupy.cuda.runtime.getDeviceProperties(gpu.index)["name"].decode())
    header("work", "ms", "peer", "ms", "times as fast")
    with gpu.activate():
        denoising(gpu, IMAGES, cucim_tv())
        tridiagonal(gpu, SYSTEMS, gtsv)


if __name__ == "__main__":
    main()

"""A 32768 x 32768 image and a 512 x 1024 x 1024 volume, uint16, through the command with --memory 1G. Linux only.

    python benchmarks/large.py [METHOD ...]

It needs 7 GB in the temporary folder. The time is that of the computing stage, which still includes
moving tiles to and from the page cache, against the same call in memory on a part of the image.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import header, mosaic, noisy, row, seconds

import gpudiffuse as gd

MEASURED_RUN = """
import re, sys, time
from gpudiffuse.cli import main
from gpudiffuse.io.jobs import Job
def timed(*arguments, compute=Job.compute):
    began = time.perf_counter()
    compute(*arguments)
    print(time.perf_counter() - began)
Job.compute = timed
assert main() == 0
print(1024 * int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]))
"""


def main(methods):
    part = (noisy(mosaic(4096, 4096)) * 20000 + 20000).astype(np.uint16)
    cases = {
        "image": (part, (32768, 32768), "YX"),
        "volume": (
            np.stack([np.roll(part[:512, :512], z, 0) + part[-512:, z : z + 512] // 2 for z in range(64)]),
            (512, 1024, 1024),
            "ZYX",
        ),
    }
    header("data", "method", "peak resident memory, GB", "time per pixel / in memory")
    for name, (piece, shape, axes) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "in.tif")
            stored = tifffile.memmap(source, shape=shape, dtype=np.uint16, bigtiff=True, metadata={"axes": axes})
            for corner in np.ndindex(*np.floor_divide(shape, piece.shape)):
                stored[tuple(slice(i * n, (i + 1) * n) for i, n in zip(corner, piece.shape, strict=True))] = piece
            stored.flush()
            del stored
            for method in methods:
                flags = ["--memory", "1G", "--method", method, "--device", "cpu", "--overwrite", "-q"]
                command = [sys.executable, "-c", MEASURED_RUN, "denoise", source, "-o", Path(folder, "out.tif"), *flags]
                taken, peak = map(float, subprocess.check_output(command).split())
                ratio = taken / np.prod(shape) / (seconds(gd.denoise, piece, method) / piece.size)
                row(f"{name} {shape}", method, f"{peak / 1e9:.2f}", f"{ratio:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:] or ["end-ccad", "learned"])

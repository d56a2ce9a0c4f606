"""What the compiled CUDA code of a kernel shows: its occupancy, and its loads for each multiply-add."""

import math
import re
from dataclasses import dataclass

from gpudiffuse.backend import cuda
from tests.nvrtc import compile_kernels

# A multiprocessor of compute capability 8.9, such as an RTX 4090's, by NVIDIA's CUDA C++ Programming Guide.
ARCHITECTURE = "89"
MOST_THREADS = 1536
MOST_BLOCKS = 24
REGISTERS = 65536
REGISTERS_AT_A_TIME = 8
SHARED_BYTES = 100 * 1024
SHARED_BYTES_RESERVED_PER_BLOCK = 1024

# Loops that copy weights or pixels have a few multiply-adds too, for their addresses and interpolation.
_LEAST_MULTIPLY_ADDS = 64


@dataclass(frozen=True)
class Resources:
    registers: int  # of a thread
    shared_bytes: int  # of a block

    def occupancy(self, threads):
        """The share of a multiprocessor's threads that blocks of this size can fill."""
        registers = math.ceil(self.registers / REGISTERS_AT_A_TIME) * REGISTERS_AT_A_TIME
        blocks = min(
            MOST_BLOCKS,
            MOST_THREADS // threads,
            REGISTERS // (registers * threads),
            SHARED_BYTES // (self.shared_bytes + SHARED_BYTES_RESERVED_PER_BLOCK),
        )
        return blocks * threads / MOST_THREADS


@dataclass(frozen=True)
class Loop:
    multiply_adds: int
    loads: int  # instructions that read global or shared memory
    words: int  # that they read; one instruction reads up to four


def resources(expressions):
    """What each of these C++ functions takes of a multiprocessor."""
    compiled = compile_kernels(expressions, ARCHITECTURE)
    return {name: Resources(compiled.registers(name), compiled.shared_bytes(name)) for name in expressions}


def inner_loops(ptx):
    """The loops that hold no other loop, and do real arithmetic. A loop is a label with a later branch to it."""
    labels = {}
    spans = []
    for match in re.finditer(r"^(\$\w+):|\bbra(?:\.uni)?\s+(\$\w+);", ptx, re.MULTILINE):
        if match[1]:
            labels[match[1]] = match.start()
        elif match[2] in labels:
            spans.append((labels[match[2]], match.end()))
    loops = []
    for start, end in spans:
        if any(start < other_start < end for other_start, _ in spans):
            continue
        body = ptx[start:end]
        widths = re.findall(r"\bld\.(?:global|shared)(?:\.nc)?(?:\.v(\d))?", body)
        words = sum(int(width or 1) for width in widths)
        loops.append(Loop(body.count("fma.rn"), len(widths), words))
    return [loop for loop in loops if loop.multiply_adds >= _LEAST_MULTIPLY_ADDS]


def network_loops(kernel):
    """The inner loops of a stage of the learned method, in float32."""
    compiled = compile_kernels([cuda.expression(kernel, False, 2)], ARCHITECTURE, "ptx")
    return inner_loops(compiled.code.decode())

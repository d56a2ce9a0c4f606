"""What the compiled CUDA code of a kernel shows: its occupancy, and its loads for each multiply-add."""

import io
import math
import re
import warnings
from dataclasses import dataclass
from unittest import mock

from gpudiffuse.backend import cuda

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


def _compile(expressions, target):
    """Returns the code, the mangled names and the compiler's log."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CuPy finds no card
        from cupy.cuda import compiler

    option = {"ptx": f"-arch=compute_{ARCHITECTURE}", "cubin": f"-arch=sm_{ARCHITECTURE}"}[target]
    options = (*cuda.OPTIONS, "-ftz=true", "--ptxas-options=-v")
    log = io.StringIO()
    with mock.patch.object(compiler, "_get_arch_for_options_for_nvrtc", return_value=(option, target)):
        code, mangled = compiler.compile_using_nvrtc(
            cuda.source(), options, ARCHITECTURE, name_expressions=list(expressions), log_stream=log
        )
    return code, mangled, log.getvalue()


def resources(expressions):
    """What each of these C++ functions takes of a multiprocessor."""
    _, mangled, log = _compile(expressions, "cubin")
    reports = {part.partition("'")[0]: part for part in log.split("Compiling entry function '")[1:]}
    found = {}
    for expression in expressions:
        report = reports[mangled[expression]]
        registers = int(re.search(r"Used (\d+) registers", report)[1])
        shared = re.search(r"(\d+) bytes smem", report)
        found[expression] = Resources(registers, int(shared[1]) if shared else 0)
    return found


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
    code, _, _ = _compile([cuda.expression(kernel, False, 2)], "ptx")
    return inner_loops(code.decode())

"""Counts the words of global memory that a block of each kernel reads and writes."""

import ctypes
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpudiffuse.backend import cuda

from . import device

_WATCHING = ("-O1", "-fsanitize=kernel-address", "--param=asan-instrumentation-with-call-threshold=0")
# These mirror traffic.h.
_WORD = 4
_READ = 1
_WRITTEN = 2


@dataclass(frozen=True)
class Traffic:
    """One kernel. `read` and `written` have, for each array, the distinct words that one block touched."""

    values: int  # of the image, in all its channels
    blocks: int
    threads: int
    read: list
    written: list
    words: int  # all of those, counted anew in each launch if the kernel takes several

    @property
    def words_per_pixel(self):
        return self.words * self.blocks / self.values

    def followed_by(self, later):
        return replace(
            self,
            read=list(map(max, self.read, later.read)),
            written=list(map(max, self.written, later.written)),
            words=self.words + later.words,
        )

    @property
    def halo_waste(self):
        """How many times as many pixels the block reads as it writes."""
        result = min(words for words in self.written if words >= self.threads)  # a block's totals are fewer
        # Scratch memory is read back too, but is no input.
        inputs = [read for read, written in zip(self.read, self.written, strict=True) if written <= result]
        return max(inputs) / result


class TrafficEmulator(device.Emulator):
    """Runs one inner block of each kernel's largest launch. Results mean nothing, and only `traffic` is of use."""

    def __init__(self, kernels=None):
        names = device.expressions(precisions=(False,), kernels=kernels)
        preamble = Path(__file__).with_name("traffic.h").read_text()
        super().__init__(device.build(cuda.source(), names, _WATCHING, preamble), names)
        self.traffic = {}
        self._arrays = {}  # held, so that no two ever share an address

    def note_array(self, values):
        if values.itemsize >= _WORD:
            self._arrays[values.ctypes.data] = values

    def launch(self, expression, blocks, threads, structs):
        name = expression
        if "run_lines" in expression:
            name += f" along {'zyx'[structs[-1].axis]}"
        grid = structs[0]
        size = grid.batch * grid.channels * math.prod(grid.size)
        if name in self.traffic and size < self.traffic[name].values:
            return
        marks = [np.zeros(values.nbytes // _WORD, np.uint8) for values in self._arrays.values()]
        rows = zip(self._arrays.items(), marks, strict=True)
        table = np.array([(start, start + values.nbytes, own.ctypes.data) for (start, values), own in rows], np.uintp)
        self.library.watch(ctypes.c_void_p(table.ctypes.data), len(table))
        inner = int(blocks * 0.51)  # the very middle would be the first block of a row
        self.run_blocks(expression, range(inner, inner + 1), threads, structs)
        self.library.watch(None, 0)
        for values, own in zip(self._arrays.values(), marks, strict=True):
            if own.max() >= _WRITTEN:
                values.reshape(-1).view(np.uint32)[own >= _WRITTEN] = 0  # one block's result alone is nonsense
        read = [int(np.count_nonzero(own & _READ)) for own in marks]
        written = [int(np.count_nonzero(own & _WRITTEN)) for own in marks]
        traffic = Traffic(size, blocks, threads, read, written, words=sum(read) + sum(written))
        if "run_squares" in expression and structs[1].parts > 0:
            traffic = self.traffic[name].followed_by(traffic)
        self.traffic[name] = traffic

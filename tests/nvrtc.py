"""Compiles the kernels the way CuPy compiles them, with no GPU."""

import io
import re
import warnings
from dataclasses import dataclass
from unittest import mock

import pytest

from gpudiffuse.backend import cuda


@dataclass(frozen=True)
class Compiled:
    code: bytes
    log: str
    mangled: dict

    def report(self, expression):
        """What the assembler said of one function."""
        return self.log.split(f"Compiling entry function '{self.mangled[expression]}'")[1].split("Compiling entry")[0]

    def registers(self, expression):
        return int(re.search(r"Used (\d+) registers", self.report(expression))[1])

    def shared_bytes(self, expression):
        found = re.search(r"(\d+) bytes smem", self.report(expression))
        return int(found[1]) if found else 0


def compiler():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CuPy finds no card
        return pytest.importorskip("cupy.cuda.compiler", reason="needs the extra nvrtc")


def compile_kernels(expressions, arch, target="cubin", appended=""):
    """Compile the functions of these C++ names to "cubin" or "ptx", with any `appended` source after ours."""
    module = compiler()
    option = {"ptx": f"-arch=compute_{arch}", "cubin": f"-arch=sm_{arch}"}[target]
    options = (*cuda.OPTIONS, "-ftz=true", "--ptxas-options=-v")
    log = io.StringIO()
    with mock.patch.object(module, "_get_arch_for_options_for_nvrtc", return_value=(option, target)):
        code, mangled = module.compile_using_nvrtc(
            cuda.source() + appended, options, arch, name_expressions=list(expressions), log_stream=log
        )
    return Compiled(code, log.getvalue(), mangled)

"""Builds the CPU kernels, once per instruction set. Everything else is in pyproject.toml.

A wheel gets every instruction set. An install gets those that its machine can run, and only the widest of them is
optimised in full, which takes most of the time. GPUDIFFUSE_BUILD=all or =native overrides that choice.
"""

import os
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path
from typing import NamedTuple

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class Build(NamedTuple):
    vector_bytes: int
    features: tuple[str, ...] = ()  # as the compilers and Linux name them


BUILDS = {
    "baseline": Build(16),
    "avx2": Build(32, ("avx2", "fma")),
    "avx512": Build(64, ("avx2", "fma", "avx512f", "avx512dq", "avx512vl")),
}
SOURCES = [f"gpudiffuse/kernels/cpu/{name}.cpp" for name in ("float", "double", "module")]
# No -ffast-math: the kernels rely on NaN and on exact rounding.
FLAGS = ["-std=c++17", "-g0", "-fno-wrapv", "-fno-math-errno"]
# Without these passes GCC takes a fifth less time, and the kernels are as fast.
GCC_FLAGS = ["-fno-schedule-insns2", "-fno-tree-pre", "-fno-tree-vrp", "-fno-gcse", "-fno-ipa-icf", "-fno-ipa-modref"]
# In a spare build this doubles the speed of the simplest kernels, for a second of the compiler's time.
SPARE_GCC_FLAGS = ["-finline-small-functions", "--param=early-inlining-insns=40"]


def is_for_this_machine() -> bool:
    """pip builds a wheel in order to install, too, so only its command line tells the two apart."""
    choice = os.environ.get("GPUDIFFUSE_BUILD")
    if choice not in (None, "", "all", "native"):
        raise SystemExit(f"GPUDIFFUSE_BUILD must be all or native, got {choice!r}")
    if choice:
        return choice == "native"
    command = Path(f"/proc/{os.getppid()}/cmdline")
    return command.exists() and b"install" in command.read_bytes().split(b"\0")


def chosen_builds() -> dict[str, bool]:
    """The builds to make, widest first, and for each whether it is only a spare one."""
    is_x86 = sysconfig.get_platform().endswith(("x86_64", "amd64")) and "arm64" not in os.environ.get("ARCHFLAGS", "")
    if not is_x86:
        return {"baseline": False}
    processor = Path("/proc/cpuinfo")
    if not (is_for_this_machine() and processor.exists()):
        return dict.fromkeys(reversed(BUILDS), False)
    present = set(processor.read_text().split())
    names = [name for name in reversed(BUILDS) if present.issuperset(BUILDS[name].features)]
    return {name: name != names[0] for name in names}


def extension(name: str, is_spare: bool) -> Extension:
    build = BUILDS[name]
    return Extension(
        f"gpudiffuse.kernels._{name}",
        SOURCES,
        depends=sorted(glob("gpudiffuse/kernels/**/*.h", recursive=True)),
        extra_compile_args=[*FLAGS, "-O1" if is_spare else "-O2", *(f"-m{feature}" for feature in build.features)],
        define_macros=[
            ("Py_LIMITED_API", "0x030B0000"),
            ("GD_MODULE", f"_{name}"),
            ("GD_BYTES", str(build.vector_bytes)),
            ("GD_SPARE", str(int(is_spare))),
        ],
        py_limited_api=True,
        # Without a compiler, the array engine does the work. A wheel for others must not lack its kernels.
        optional="CIBUILDWHEEL" not in os.environ,
    )


class BuildKernels(build_ext):
    """Compiles the sources of all builds side by side, with the flags that the compiler at hand takes."""

    def build_extensions(self) -> None:
        self._adapt_to_compiler()
        compile_in_turn = self.compiler.compile
        with ThreadPoolExecutor(os.cpu_count()) as pool:

            def compile_side_by_side(sources, output_dir, macros, **settings):
                folder = os.path.join(output_dir, dict(macros)["GD_MODULE"])  # the builds share their sources
                jobs = [pool.submit(compile_in_turn, [source], folder, macros, **settings) for source in sources]
                return [path for job in jobs for path in job.result()]

            self.compiler.compile = compile_side_by_side
            self.parallel = len(self.extensions)
            super().build_extensions()

    def _takes_gcc_flags(self) -> bool:
        """Clang and older GCCs lack some of them."""
        command = [*self.compiler.compiler_so, *GCC_FLAGS, "-Werror", "-E", "-x", "c++", os.devnull]
        try:
            return subprocess.run(command, capture_output=True, check=False).returncode == 0
        except OSError:  # there is no compiler, which the build itself reports
            return False

    def _adapt_to_compiler(self) -> None:
        kind = self.compiler.compiler_type
        if kind == "msvc" and (clang := shutil.which("clang-cl")):
            # Microsoft's own compiler has no vector types. This one takes its flags, headers and linker.
            self.compiler.initialize()
            self.compiler.cc = clang
        is_gcc = kind != "msvc" and self._takes_gcc_flags()
        for each in self.extensions:
            if is_gcc:
                each.extra_compile_args += GCC_FLAGS
            if is_gcc and ("GD_SPARE", "1") in each.define_macros:
                each.extra_compile_args += SPARE_GCC_FLAGS
            if kind == "msvc":
                each.extra_compile_args = ["/EHsc", *(f"/clang:{flag}" for flag in each.extra_compile_args)]
                continue
            each.extra_compile_args += ["-fvisibility=hidden", "-pthread"]
            each.extra_link_args += ["-pthread"]
            if kind == "mingw32":  # there GCC does not align the stack for wide vectors
                each.extra_compile_args += ["-Wa,-muse-unaligned-vector-move"]


setup(
    ext_modules=[extension(name, is_spare) for name, is_spare in chosen_builds().items()],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)

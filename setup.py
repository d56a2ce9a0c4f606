"""Builds the CPU kernels, once per instruction set. Everything else is in pyproject.toml."""

import os
import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup

# No -ffast-math: the kernels rely on NaN and on exact rounding.
FLAGS = ["-std=c++17", "-O2", "-g0", "-fno-wrapv", "-fno-math-errno", "-fvisibility=hidden", "-pthread"]
BUILDS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64") and "arm64" not in os.environ.get("ARCHFLAGS", ""):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"]

setup(
    ext_modules=[
        Extension(
            f"gpudiffuse.kernels._{name}",
            [f"gpudiffuse/kernels/cpu/{name}.cpp"],
            depends=sorted(glob("gpudiffuse/kernels/**/*.h", recursive=True)),
            extra_compile_args=FLAGS + flags,
            extra_link_args=["-pthread"] if sys.platform == "linux" else [],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            optional=True,  # without a compiler, the array engine does the work
        )
        for name, flags in BUILDS.items()
    ],
    options={"build_ext": {"parallel": len(BUILDS)}, "bdist_wheel": {"py_limited_api": "cp311"}},
)

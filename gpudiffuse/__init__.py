"""Removes noise from images and volumes by PDE diffusion, on the CPU or CUDA.

The public names are those in ``__all__`` here and in ``compat``, ``io``, ``metrics`` and ``noise``.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import compat, io, metrics, noise
    from .api import Explanation, denoise, estimate_noise, estimate_sigma, explain
    from .backend.cpu import get_threads, set_threads
    from .denoisers.pde.published import published
    from .denoisers.registry import methods
    from .models.constraints import ODOP, TFR, Constant, GradientWeighted, LocalResidual, NoiseMatched, ResidualAdaptive
    from .models.linear import Directed, Heat
    from .models.modulators import END, NSAD, InverseCurvature, Speckle
    from .models.operators import CCAD, TV, Charbonnier, PeronaMalik, VariableP, tv_energy
    from .models.parts import Constraint, Model, Modulator, Operator
    from .models.speckle import SRAD
    from .models.state import State, Weights
    from .models.tensors import CoherenceEnhancing, EdgeEnhancing, TensorOperator
    from .noise.estimate import NoiseEstimate
    from .stepping.explicit import ComplexTime, Explicit, SecondOrder
    from .stepping.implicit import AOS, Theta, ThetaADI
    from .stepping.solve import Solution, solve
    from .stepping.tridiagonal import solve_tridiagonal

__version__ = "0.1.0"
__all__ = [
    "AOS", "CCAD", "END", "NSAD", "ODOP", "SRAD", "TFR", "TV", "Charbonnier", "CoherenceEnhancing", "ComplexTime",
    "Constant", "Constraint", "Directed", "EdgeEnhancing", "Explanation", "Explicit", "GradientWeighted", "Heat",
    "InverseCurvature", "LocalResidual", "Model", "Modulator", "NoiseEstimate", "NoiseMatched", "Operator",
    "PeronaMalik", "ResidualAdaptive", "SecondOrder", "Solution", "Speckle", "State", "TensorOperator", "Theta",
    "ThetaADI", "VariableP", "Weights", "compat", "denoise", "estimate_noise", "estimate_sigma", "explain",
    "get_threads", "io", "methods", "metrics", "noise", "published", "set_threads", "solve", "solve_tridiagonal",
    "tv_energy",
]  # fmt: skip
_SUBMODULES = ("compat", "io", "metrics", "noise")
# The modules that define the other names.
_HOMES = (
    "api", "backend.cpu", "denoisers.pde.published", "denoisers.registry", "models.constraints", "models.linear",
    "models.modulators", "models.operators", "models.parts", "models.state", "noise.estimate", "stepping.explicit",
    "stepping.implicit", "stepping.solve", "stepping.tridiagonal", "models.speckle", "models.tensors",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    """Names load on first use, so importing is fast and the command can set NumPy up first."""
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f".{home}", __name__)
            if hasattr(module, name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

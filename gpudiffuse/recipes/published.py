"""Each paper's own settings."""

import math
from typing import Any

from .. import _checks
from ..models.constraints import ODOP, TFR, Constant, GradientWeighted, ResidualAdaptive
from ..models.modulators import END, NSAD
from ..models.operators import CCAD, TV, Charbonnier, VariableP
from ..models.parts import Model
from ..stepping.explicit import Explicit
from ..stepping.implicit import ThetaADI

_ITV, _TFR = CCAD(1.0, 0.05), GradientWeighted(TFR(0.5, 5.0), 1.0, 0.05)
# Kumar et al. print a step of 0.4 and K = 5 for dx = 1/256, on central differences that are not halved.
_KUMAR, _KUMAR_STEP = (Charbonnier(5 / 256 / 2), None, Constant(0.85 / 256)), Explicit(0.4 / 256)

_SETTINGS: dict[str, tuple[Model, dict[str, Any]]] = {
    "ccad": (Model(CCAD(1.8, 0.05), None, Constant(0.7)), {"tol": 0.01}),
    "end-ccad": (Model(CCAD(1.8, 0.05), END(0.9), ResidualAdaptive(0.4, 4.0, smoothing=3)), {"tol": 0.01}),
    "tv": (Model(TV(0.05, 1.0, a_max=2.0), None, Constant(0.5)), {"tol": 0.03}),
    "variable-p": (Model(VariableP(math.sqrt(3) / 16, math.sqrt(3) / 4, 0.05), None, Constant(0.5)), {"tol": 0.03}),
    "etvm": (Model(TV(0.05, 0.5, a_max=2.0), None, ODOP(0.3, 3.0)), {"tol": 0.03}),
    "itv": (Model(_ITV, None, Constant(0.6)), {"steps": 3}),
    "itv-tfr": (Model(_ITV, None, TFR(0.5, 5.0)), {"steps": 6}),
    "nsad": (Model(_ITV, NSAD(3.0, 1.0), _TFR), {"steps": 15}),
    "charbonnier": (Model(*_KUMAR), {"stepper": _KUMAR_STEP, "steps": 400}),
    "charbonnier-smoothed": (Model(*_KUMAR, presmoothing=0.5), {"stepper": _KUMAR_STEP, "steps": 200}),
}


def published(method: str) -> dict[str, Any]:
    """Return a paper's own model, stepper and stopping rule, as arguments for `solve`.

    They expect intensities from 0 to 1, except Joo's ("tv", "variable-p", "etvm"), from 0 to sqrt(3).
    Barbu gives ranges rather than values, so his methods have no entry.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.05, (32, 48))
    >>> gd.solve(noisy, **gd.published("nsad")).steps
    15
    """
    model, rest = _SETTINGS[_checks.choice("method", method, _SETTINGS)]
    return {"model": model, "stepper": ThetaADI(dt=1.0, theta=0.5), **rest}

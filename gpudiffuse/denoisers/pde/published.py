"""Each paper's own settings."""

import math
from typing import Any

from ... import _checks
from ...models.constraints import ODOP, TFR, Constant, GradientWeighted, ResidualAdaptive
from ...models.modulators import END, NSAD
from ...models.operators import CCAD, TV, Charbonnier, VariableP
from ...models.parts import Model
from ...stepping.explicit import Explicit
from ...stepping.implicit import ThetaADI

_EPS = 0.05  # in Kim, in Joo, and in Lim and Williams
_CRANK_NICOLSON = ThetaADI(dt=1.0, theta=0.5)

_CCAD = CCAD(q=1.8, eps=_EPS)
_KIM_STOP = {"tol": 0.01}

_JOO_RANGE = math.sqrt(3)
_JOO_STOP = {"tol": 0.03}

_ITV = CCAD(q=1.0, eps=_EPS)
_TFR = TFR(low=0.5, high=5.0)

# Kumar et al. print a step of 0.4 and K = 5 for this pixel size, on central differences that are not halved.
_KUMAR_PIXEL = 1 / 256
_CHARBONNIER = Charbonnier(k=5 * _KUMAR_PIXEL / 2)
_KUMAR_CONSTRAINT = Constant(0.85 * _KUMAR_PIXEL)
_KUMAR_STEPPER = Explicit(dt=0.4 * _KUMAR_PIXEL)

_SETTINGS: dict[str, tuple[Model, dict[str, Any]]] = {
    "ccad": (Model(_CCAD, constraint=Constant(0.7)), _KIM_STOP),
    "end-ccad": (Model(_CCAD, END(chi=0.9), ResidualAdaptive(low=0.4, high=4.0, smoothing=3)), _KIM_STOP),
    "tv": (Model(TV(_EPS, p=1.0, a_max=2.0), constraint=Constant(0.5)), _JOO_STOP),
    "variable-p": (
        Model(VariableP(g0=_JOO_RANGE / 16, g1=_JOO_RANGE / 4, eps=_EPS), constraint=Constant(0.5)),
        _JOO_STOP,
    ),
    "etvm": (Model(TV(_EPS, p=0.5, a_max=2.0), constraint=ODOP(low=0.3, high=3.0)), _JOO_STOP),
    "itv": (Model(_ITV, constraint=Constant(0.6)), {"steps": 3}),
    "itv-tfr": (Model(_ITV, constraint=_TFR), {"steps": 6}),
    "nsad": (Model(_ITV, NSAD(c=3.0, alpha=1.0), GradientWeighted(_TFR, q=1.0, eps=_EPS)), {"steps": 15}),
    "charbonnier": (Model(_CHARBONNIER, constraint=_KUMAR_CONSTRAINT), {"stepper": _KUMAR_STEPPER, "steps": 400}),
    "charbonnier-smoothed": (
        Model(_CHARBONNIER, constraint=_KUMAR_CONSTRAINT, presmoothing=0.5),
        {"stepper": _KUMAR_STEPPER, "steps": 200},
    ),
}


def published(method: str) -> dict[str, Any]:
    """Return a paper's own model, stepper and stopping rule, as arguments for `solve`.

    They expect intensities from 0 to 1, except Joo's ("tv", "variable-p", "etvm"), from 0 to sqrt(3).

    Parameters
    ----------
    method : str
        A name from `methods`. Barbu gives ranges rather than values, so his methods have no entry.

    Returns
    -------
    dict
        The keywords `model` and `stepper`, and `steps` or `tol`.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.05, (32, 48))
    >>> gd.solve(noisy, **gd.published("nsad")).steps
    15
    """
    model, rest = _SETTINGS[_checks.choice("method", method, _SETTINGS)]
    return {"model": model, "stepper": _CRANK_NICOLSON, **rest}

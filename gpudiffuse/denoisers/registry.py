"""Every method, by name. No other module compares a method's name."""

from .. import _checks
from .base import Method
from .learned import family
from .learned import method as learned
from .pde.catalogue import RECIPES
from .pde.denoiser import method_of
from .variational import rof, tgv

_ROWS = [
    learned.method_of("learned", "trained reaction-diffusion; what auto chooses", family.DEFAULT),
    *map(method_of, RECIPES.values()),
    rof.METHOD,
    tgv.METHOD,
    learned.method_of("learned-fast", "a small trained diffusion, for much data", family.FAST),
    learned.method_of("learned-best", "a large trained diffusion; the cleanest", family.BEST),
]
METHODS = {method.name: method for method in _ROWS}
_AUTOMATIC = "learned"


def find(name: str) -> Method:
    """The method that the `method` argument names."""
    if _checks.choice("method", name, ("auto", *METHODS)) == "auto":
        name = _AUTOMATIC
    return METHODS[name]


def methods() -> tuple[str, ...]:
    """Return the names that `denoise` takes as `method`, besides "auto".

    Examples
    --------
    >>> import gpudiffuse as gd
    >>> gd.methods()[:3]
    ('learned', 'end-ccad', 'ccad')
    """
    return tuple(METHODS)

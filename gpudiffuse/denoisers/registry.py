"""Every method, by name. No other module compares a method's name."""

from .. import _checks
from .base import Method
from .learned import method as learned
from .pde.catalogue import RECIPES
from .pde.denoiser import method_of

_ROWS = [
    Method(
        name="learned",
        summary="trained reaction-diffusion; the cleanest, and what auto chooses",
        needs=learned.worst_needs,
        configure=learned.configure,
        is_steered=True,
        uses_time_of_files=True,
    ),
    *map(method_of, RECIPES.values()),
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

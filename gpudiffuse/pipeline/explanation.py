"""A plan, as it is shown to the user."""

from dataclasses import dataclass
from typing import Any

from ..noise.estimate import NoiseEstimate, estimate_of
from ..series.merging import REACH
from .plan import Plan


@dataclass(frozen=True)
class Explanation:
    """What `denoise` would do to an image.

    Attributes
    ----------
    method : str
        The method's name; never "auto".
    noise : NoiseEstimate
        The noise that was found, or that was given.
    options : dict
        The method's options, with the defaults for this image filled in.
    detail : str
        How the method is applied to this kind of data.
    """

    method: str
    noise: NoiseEstimate
    options: dict[str, Any]
    detail: str

    def __str__(self) -> str:
        return f"{self.noise}; {self.method} ({self.detail})"


def explanation_of(plan: Plan) -> Explanation:
    """Explain what a plan does to its first image."""
    method = plan.request.method.name
    noise = estimate_of(plan.noise)
    if plan.denoiser is None:
        return Explanation(method, noise, options={}, detail="nothing to smooth")
    detail = plan.denoiser.describe()
    if plan.request.time_axis is not None:
        detail += f", with the help of up to {REACH} frames before and after"
    return Explanation(method, noise, options=plan.denoiser.options, detail=detail)

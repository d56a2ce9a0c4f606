"""Warns when rounding a result to integers loses or adds light."""

import warnings

import numpy as np

from ..backend.arrays import Array, numpy_dtype
from ..backend.namespace import cast, namespace, to_host, widest_float
from .plan import Plan

_MOST_LOST_SHARE = 0.02
# Rounding moves a mean by at most a half, so a brighter image cannot lose that share.
_BRIGHTEST_AT_RISK = 0.5 / _MOST_LOST_SHARE


def warn_if_light_is_lost(plan: Plan, floats: Array, rounded: Array, valid: Array | None) -> None:
    """Compare the means of a result before and after rounding. Only dim images of counts are looked at."""
    are_dim_counts = (plan.extent.low >= 0) & (plan.extent.high > plan.extent.low) & (plan.middles < _BRIGHTEST_AT_RISK)
    if plan.request.dtype.kind == "f" or not are_dim_counts.any():
        return
    xp = namespace(floats)
    errors = cast(rounded, numpy_dtype(floats)) - floats
    if valid is not None:
        errors = xp.where(valid, errors, xp.zeros_like(errors))
        floats = xp.where(valid, floats, xp.zeros_like(floats))
    axes = tuple(range(2, floats.ndim))
    error, light = (to_host(xp.sum(each, axis=axes, dtype=widest_float(floats))) for each in (errors, floats))
    # A dark tile of a bright image loses little of the whole.
    light = np.maximum(light, plan.middles * np.prod(floats.shape[2:]))
    if (are_dim_counts & (np.abs(error) > _MOST_LOST_SHARE * light)).any():
        warnings.warn(
            f"rounding the result to {plan.request.dtype.name} changes its light by more than "
            f'{_MOST_LOST_SHARE:.0%}, as it has so few counts a pixel; pass dtype="float32" to keep the fractions',
            RuntimeWarning,
            stacklevel=2,
        )

"""Joins the plans of a batch, so that a GPU runs its images in one set of launches."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..noise.extent import Extent
from .plan import Plan

# This many fill a GPU, unless they are tiny. Each may bring a network's weights with it.
_MOST_PLANS = 256


def joined(plans: list[Plan]) -> list[Plan]:
    """Fewer plans that give the same results. They are only for running, and their noise is the first image's."""
    groups: dict[Hashable, list[Plan]] = {}
    for plan in plans:
        groups.setdefault(_kind(plan), []).append(plan)
    return [
        _as_one(group[first : first + _MOST_PLANS])
        for group in groups.values()
        for first in range(0, len(group), _MOST_PLANS)
    ]


def _kind(plan: Plan) -> Hashable:
    denoiser = plan.denoiser
    if denoiser is None or plan.statistics is not None or (kind := denoiser.kind) is None:
        return id(plan)
    mixes = denoiser.stabiliser.mixing is not None
    return (type(denoiser), kind, mixes, plan.noisy_channels.tobytes(), plan.has_fill, plan.restores_light)


def _as_one(plans: list[Plan]) -> Plan:
    first = plans[0]
    if len(plans) == 1:
        return first
    assert first.denoiser is not None
    extents = [plan.extent for plan in plans]
    tables = [plan.impulse_tables for plan in plans if plan.impulse_tables is not None]
    together = replace(
        first,
        images=np.concatenate([plan.images for plan in plans]),
        extent=Extent(
            low=np.concatenate([extent.low for extent in extents]),
            high=np.concatenate([extent.high for extent in extents]),
            box=np.concatenate([extent.box for extent in extents]),
        ),
        middles=np.concatenate([plan.middles for plan in plans]),
        sigmas=np.concatenate([plan.sigmas for plan in plans]),
        impulse_tables=np.concatenate(tables) if tables else None,
        denoiser=first.denoiser.joined([plan.denoiser for plan in plans if plan.denoiser]),
    )
    return together.select(np.argsort(together.images))  # images in order need no gathering

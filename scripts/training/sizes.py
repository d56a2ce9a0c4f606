"""The size of each network. A kernel in gpudiffuse/kernels/learned.h must have the same."""

import dataclasses

from gpudiffuse.denoisers.learned.weights import NetworkSpec

_SIZES = {
    "grey": NetworkSpec(channels=1, filters=24, taps=5, levels=3, steps=4),
    "colour": NetworkSpec(channels=3, filters=40, taps=5, levels=3, steps=4),
    "fast-grey": NetworkSpec(channels=1, filters=12, taps=6, levels=3, steps=2, stride=2, hidden=8),
    "fast-colour": NetworkSpec(channels=3, filters=24, taps=6, levels=3, steps=2, stride=2, hidden=12),
    "best-grey": NetworkSpec(channels=1, filters=48, taps=6, levels=3, steps=6, stride=2, hidden=24, rounds=3),
    "best-colour": NetworkSpec(channels=3, filters=72, taps=6, levels=3, steps=6, stride=2, hidden=24, rounds=3),
}


def size_of(name: str) -> NetworkSpec:
    """A network for other noise, or for volumes, has the size of the one for white noise that it starts from."""
    if name.endswith("volume"):
        return dataclasses.replace(_SIZES[name.replace("volume", "colour")], channels_are_slices=True)
    return _SIZES[name.removesuffix("-real").removesuffix("-sensed")]

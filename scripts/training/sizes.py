"""The size of each network. A kernel in gpudiffuse/kernels/learned.h must have the same."""

from dataclasses import replace

from gpudiffuse.denoisers.learned.weights import NetworkSpec

_GREY = NetworkSpec(channels=1, filters=24, taps=5, levels=3, steps=4)
_DENSE_COLOUR = NetworkSpec(channels=3, filters=40, taps=5, levels=3, steps=4)
_FAST_GREY = NetworkSpec(channels=1, filters=12, taps=6, levels=3, steps=2, stride=2, hidden=8)
_FAST_COLOUR = NetworkSpec(channels=3, filters=24, taps=6, levels=3, steps=2, stride=2, hidden=12)
_BEST_GREY = NetworkSpec(channels=1, filters=48, taps=6, levels=3, steps=6, stride=2, hidden=24, rounds=3)
_BEST_COLOUR = NetworkSpec(channels=3, filters=72, taps=6, levels=3, steps=6, stride=2, hidden=24, rounds=3)
_COLOUR = replace(_BEST_COLOUR, steps=3)

# A network for sensed noise gets one more level than this when its training starts.
SIZES = {
    "grey": _GREY,
    "grey-real": _GREY,
    "grey-sensed": _GREY,
    "colour": _COLOUR,
    "colour-sensed": _COLOUR,
    "dense-colour": _DENSE_COLOUR,
    "colour-real": _DENSE_COLOUR,
    "volume": replace(_DENSE_COLOUR, channels_are_slices=True),
    "fast-grey": _FAST_GREY,
    "fast-grey-real": _FAST_GREY,
    "fast-grey-sensed": _FAST_GREY,
    "fast-colour": _FAST_COLOUR,
    "fast-colour-real": _FAST_COLOUR,
    "fast-colour-sensed": _FAST_COLOUR,
    "fast-volume": replace(_FAST_COLOUR, channels_are_slices=True),
    "best-grey": _BEST_GREY,
    "best-grey-sensed": _BEST_GREY,
    "best-colour": _BEST_COLOUR,
    "best-colour-sensed": _DENSE_COLOUR,
}

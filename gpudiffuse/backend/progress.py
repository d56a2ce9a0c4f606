"""Tells a caller's callback how far a call has come, and so lets it stop the call.

The work is a span from 0 to 1. A loop cuts the current span into `parts`, and so on inwards, so no code needs to
know what surrounds it. Long stretches between parts call `pulse`. Without a callback, all of this does nothing.
"""

import contextlib
import contextvars
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

_Item = TypeVar("_Item")

_SECONDS_BETWEEN_REPORTS = 0.05
_ALMOST_DONE = 0.999  # 1 is reported once, when nothing is left to do


@dataclass
class _Meter:
    callback: Callable[[float], object]
    start: float = 0.0  # of the current span
    width: float = 1.0
    is_one_kernel: bool = False  # whether the span's time goes into one kernel, whose own share then counts
    done: float = 0.0
    last_report: float = 0.0


_meter: contextvars.ContextVar[_Meter | None] = contextvars.ContextVar("meter", default=None)


@contextlib.contextmanager
def _using(meter: _Meter | None) -> Iterator[None]:
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)


@contextlib.contextmanager
def reported_to(callback: Callable[[float], object] | None) -> Iterator[None]:
    """Report the work within this context: 0 first, and 1 if it ends without an error."""
    if callback is None:
        with _using(None):
            yield
        return
    callback(0.0)
    with _using(_Meter(callback, last_report=time.monotonic())):
        yield
    callback(1.0)


def is_watched() -> bool:
    """Whether there is a callback."""
    return _meter.get() is not None


def pulse(share_of_kernel: float = 0.0) -> None:
    """Call the callback, unless it has just been called. A running kernel says how far it has come."""
    meter = _meter.get()
    if meter is None:
        return
    if meter.is_one_kernel:
        meter.done = max(meter.done, meter.start + share_of_kernel * meter.width)
    if time.monotonic() - meter.last_report >= _SECONDS_BETWEEN_REPORTS:
        with _using(None):  # the callback may do work of its own
            meter.callback(min(meter.done, _ALMOST_DONE))
        meter.last_report = time.monotonic()


@contextlib.contextmanager
def part(begin: float, end: float, *, is_one_kernel: bool = False) -> Iterator[None]:
    """The work within this context lies between these shares of the current span."""
    meter = _meter.get()
    if meter is None:
        yield
        return
    outer = (meter.start, meter.width, meter.is_one_kernel)
    meter.start += begin * meter.width
    meter.width *= end - begin
    meter.done = max(meter.done, meter.start)
    meter.is_one_kernel = is_one_kernel
    try:
        yield
        meter.done = max(meter.done, meter.start + meter.width)
    finally:
        meter.start, meter.width, meter.is_one_kernel = outer
    pulse()


def parts(
    items: Sequence[_Item], costs: Sequence[float] | None = None, *, begin: float = 0.0, is_one_kernel: bool = False
) -> Iterable[_Item]:
    """Go through the items. They share the current span from `begin` on, in proportion to their costs."""
    if not (is_watched() and items):
        return items
    spent = list(itertools.accumulate(costs or [1.0] * len(items), initial=0.0))
    edges = [begin + (1 - begin) * each / spent[-1] for each in spent]
    return _in_spans(items, edges, is_one_kernel)


def _in_spans(items: Sequence[_Item], edges: list[float], is_one_kernel: bool) -> Iterator[_Item]:
    for item, span in zip(items, itertools.pairwise(edges), strict=True):
        with part(*span, is_one_kernel=is_one_kernel):
            yield item


def reach(share: float) -> None:
    """Say that this share of the current span is done, for a loop whose length is not known beforehand."""
    if meter := _meter.get():
        meter.done = max(meter.done, meter.start + min(share, 1.0) * meter.width)
        pulse()

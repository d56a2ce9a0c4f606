"""Works on the next items in other threads, while the caller deals with the last one."""

import collections
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def work_ahead(
    work: Callable[[_Item], _Result],
    items: Iterable[_Item],
    threads: int = 1,
    given_up: threading.Event | None = None,
) -> Iterator[tuple[_Item, _Result]]:
    """Yield each item with what `work` gives for it, in order. `given_up` is set once no result is wanted."""
    pool = ThreadPoolExecutor(threads)
    under_way: collections.deque[tuple[_Item, Future[_Result]]] = collections.deque()

    def oldest() -> tuple[_Item, _Result]:
        item, future = under_way.popleft()
        return item, future.result()

    try:
        for item in items:
            # The caller's context says where warnings go.
            under_way.append((item, pool.submit(contextvars.copy_context().run, work, item)))
            if len(under_way) > threads:
                yield oldest()
        while under_way:
            yield oldest()
    finally:
        if given_up:
            given_up.set()
        pool.shutdown(cancel_futures=True)

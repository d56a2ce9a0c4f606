"""Runs one job at a time on a thread, and hands its outcome to the user interface's thread."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from qtpy.QtCore import QObject, Signal

from .work import Progress


class Background(QObject):  # type: ignore[misc]  # Qt is not typed here
    """Starting a job cancels the one before. A job that was cancelled says nothing more."""

    progressed = Signal(float)
    failed = Signal(str)
    _ended = Signal(object, object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._thread = ThreadPoolExecutor(1)
        self._cancelled = threading.Event()
        self._cancelled.set()
        self._ended.connect(self._deliver)

    @property
    def is_busy(self) -> bool:
        return not self._cancelled.is_set()

    def start(self, job: Callable[[Progress], Any], on_result: Callable[[Any], None]) -> None:
        self.cancel()
        self._cancelled = cancelled = threading.Event()

        def progress(fraction: float) -> None:
            if cancelled.is_set():
                raise CancelledError
            self.progressed.emit(fraction)

        def run() -> None:
            try:
                progress(0.0)
                outcome = functools.partial(on_result, job(progress))
            except Exception as error:
                outcome = functools.partial(self.failed.emit, str(error) or type(error).__name__)
            if not cancelled.is_set():
                self._ended.emit(cancelled, outcome)

        self._thread.submit(run)

    def cancel(self) -> None:
        self._cancelled.set()

    def _deliver(self, cancelled: threading.Event, outcome: Callable[[], None]) -> None:
        if not cancelled.is_set():
            cancelled.set()
            outcome()

"""What the command says about each file: lines for people, a progress bar, and JSON for programs."""

import contextlib
import json
import os
import sys
import traceback
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ..io.jobs import Report
from ..io.opening import sentence_on_loss
from .paths import Work

_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def one_line(error: BaseException) -> str:
    """An error's message, on one line and never empty."""
    if isinstance(error, OSError) and error.strerror:
        if error.filename:
            return f"{error.strerror}: {error.filename}"
        return error.strerror
    if text := " ".join(str(error).split()):
        return text
    if isinstance(error, MemoryError):
        return "out of memory; lower --memory"
    return type(error).__name__


@contextlib.contextmanager
def _despite_a_closed_pipe(stream: Any) -> Iterator[None]:
    """A reader that has gone is no reason to stop a batch. What follows is thrown away, also at exit."""
    try:
        yield
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _name_of(work: Work) -> str:
    if len(work.tasks) == 1:
        return str(work.tasks[0].source)
    return f"{len(work.tasks)} slices from {work.tasks[0].source}"


class Log:
    """Records the outcome of each of `count` files. `report` takes a JSON line for each."""

    def __init__(self, count: int, *, quiet: bool, debug: bool, report: IO[str] | None) -> None:
        self.failures = 0
        self._quiet = quiet
        self._debug = debug
        self._report = report
        self._for_people = sys.stderr if report is sys.stdout else sys.stdout
        self._bar = None
        if sys.stderr.isatty() and not quiet:
            from tqdm import tqdm

            self._bar = tqdm(total=count, leave=False, bar_format=_BAR_FORMAT)

    def advance(self, share: float) -> None:
        """Move the bar on by this share of one file."""
        if self._bar:
            self._bar.update(min(share, self._bar.total - self._bar.n))

    def close(self) -> None:
        if self._bar:
            self._bar.close()

    def note(self, text: str) -> None:
        """Say something that the user must know, even when quiet."""
        self._say(f"gpudiffuse: note: {text}", sys.stderr)

    def passed_over(self, files: str) -> None:
        self.note(f"passed over {files}")

    def skipped(self, work: Work) -> None:
        self._inform(f"{_name_of(work)}: skipped, as {work.tasks[0].target} exists; --overwrite replaces it")
        self._add_to_report(work, "skipped")

    def failed(self, work: Work, error: Exception) -> None:
        self.failures += 1
        message = one_line(error)
        if self._debug:
            self._say("".join(traceback.format_exception(error)).rstrip(), sys.stderr)
        if _name_of(work) in message:
            self._say(f"gpudiffuse: {message}", sys.stderr)
        else:
            self._say(f"gpudiffuse: {_name_of(work)}: {message}", sys.stderr)
        self._add_to_report(work, "failed", error=message)

    def done(self, work: Work, report: Report) -> None:
        explanation = report.explanation
        name = _name_of(work)
        target = work.tasks[0].target
        if target != work.tasks[-1].target:
            target = target.parent
        for note in report.notes:
            self.note(f"{name}: {note}")
        if report.lost:
            self.note(sentence_on_loss(name, target, report.lost))
        self._inform(f"{name} -> {target}: {report.understood}; {explanation}; {report.seconds:.2f} s")
        self._add_to_report(
            work,
            "ok",
            method=explanation.method,
            noise=str(explanation.noise),
            sigma=np.asarray(explanation.noise.sigma).tolist(),
            seconds=round(report.seconds / len(work.tasks), 4),
            understood=report.understood,
            unsure=explanation.noise.unsure,
            lost=report.lost,
            notes=report.notes,
        )

    def _add_to_report(self, work: Work, status: str, **facts: Any) -> None:
        for task in work.tasks if self._report else ():
            row = {"input": str(task.source), "output": str(task.target), "status": status}
            always_present = dict.fromkeys(("method", "noise", "sigma", "seconds"))
            with _despite_a_closed_pipe(self._report):
                print(json.dumps(row | always_present | facts), file=self._report, flush=True)

    def _inform(self, line: str) -> None:
        if not self._quiet:
            self._say(line, self._for_people)

    def _say(self, line: str, stream: IO[str]) -> None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        line = line.encode(encoding, "backslashreplace").decode(encoding)
        with _despite_a_closed_pipe(stream):
            if self._bar:
                self._bar.write(line, stream)
            else:
                print(line, file=stream, flush=True)

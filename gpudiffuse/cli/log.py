"""What the command says about each file: lines for people, a progress bar, and JSON for programs."""

import contextlib
import json
import sys
from typing import IO, Any

import numpy as np

from ..io.jobs import Report
from .paths import Task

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


class Log:
    """Records the outcome of each of `count` files. `report` takes a JSON line for each."""

    def __init__(self, count: int, *, quiet: bool, report: IO[str] | None) -> None:
        self.failures = 0
        self._quiet = quiet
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

    def skipped(self, task: Task) -> None:
        self._inform(f"{task.source}: skipped, as {task.target} exists; --overwrite replaces it")
        self._add_to_report(task, "skipped")

    def failed(self, task: Task, error: Exception) -> None:
        self.failures += 1
        message = one_line(error)
        if str(task.source) in message:
            self._say(f"gpudiffuse: {message}", sys.stderr)
        else:
            self._say(f"gpudiffuse: {task.source}: {message}", sys.stderr)
        self._add_to_report(task, "failed", error=message)

    def done(self, task: Task, report: Report) -> None:
        explanation = report.explanation
        if report.lost:
            self._say(f"gpudiffuse: note: {task.target} cannot hold {report.lost} of {task.source}", sys.stderr)
        self._inform(f"{task.source} -> {task.target}: {report.understood}; {explanation}; {report.seconds:.2f} s")
        self._add_to_report(
            task,
            "ok",
            method=explanation.method,
            noise=str(explanation.noise),
            sigma=np.asarray(explanation.noise.sigma).tolist(),
            seconds=round(report.seconds, 4),
            understood=report.understood,
            unsure=explanation.noise.unsure,
        )

    def _add_to_report(self, task: Task, status: str, **facts: Any) -> None:
        if self._report:
            row = {"input": str(task.source), "output": str(task.target), "status": status}
            always_present = dict.fromkeys(("method", "noise", "sigma", "seconds"))
            print(json.dumps(row | always_present | facts), file=self._report, flush=True)

    def _inform(self, line: str) -> None:
        if not self._quiet:
            self._say(line, self._for_people)

    def _say(self, line: str, stream: IO[str]) -> None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        line = line.encode(encoding, "backslashreplace").decode(encoding)
        with contextlib.suppress(BrokenPipeError):  # a closed pipe is no reason to stop a batch
            if self._bar:
                self._bar.write(line, stream)
            else:
                print(line, file=stream, flush=True)

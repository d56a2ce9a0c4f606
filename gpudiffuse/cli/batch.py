"""`gpudiffuse denoise`: while one file is computed, the next is read and the last is written."""

import argparse
import contextlib
import json
import os
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..backend import cpu, devices
from ..backend.layout import Layout
from ..io.atomic import clear_leftovers
from ..io.files import format_by_content
from ..io.jobs import Job, Report, parse_memory
from ..pipeline.request import Request
from ..scale.streaming import read_ahead
from .paths import PREVIEW_SUFFIX, Task, check_not_inputs, plan_tasks


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}" if error.filename else "")
    text = " ".join(str(error).split())
    return text or ("out of memory; lower --memory" if isinstance(error, MemoryError) else type(error).__name__)


class _Log:
    """Lines for people, a progress bar on a terminal, and JSON for programs."""

    def __init__(self, count: int, quiet: bool, report: IO[str] | None) -> None:
        self.failures, self._quiet, self._report, self._bar = 0, quiet, report, None
        self._out = sys.stderr if report is sys.stdout else sys.stdout
        if sys.stderr.isatty() and not quiet:
            from tqdm import tqdm

            self._bar = tqdm(total=count, leave=False, bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}")

    def advance(self, share: float) -> None:
        if self._bar:
            self._bar.update(min(share, self._bar.total - self._bar.n))

    def close(self) -> None:
        if self._bar:
            self._bar.close()

    def _say(self, line: str, stream: IO[str]) -> None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        line = line.encode(encoding, "backslashreplace").decode(encoding)
        with contextlib.suppress(BrokenPipeError):  # a closed pipe is no reason to stop a batch
            self._bar.write(line, stream) if self._bar else print(line, file=stream, flush=True)

    def record(self, task: Task, outcome: Report | Exception | None) -> None:
        """None is a file that was skipped."""
        row: dict[str, Any] = {"input": str(task.source), "output": str(task.target), "status": "skipped"}
        row |= dict.fromkeys(("method", "noise", "sigma", "seconds"))
        line = f"{task.source}: skipped, as {task.target} exists; --overwrite replaces it"
        if isinstance(outcome, Exception):
            self.failures += 1
            row |= {"status": "failed", "error": one_line(outcome)}
            self._say(
                f"gpudiffuse: {'' if str(task.source) in row['error'] else f'{task.source}: '}{row['error']}",
                sys.stderr,
            )
        elif outcome:
            noise = outcome.explanation.noise
            row |= {
                "status": "ok",
                "method": outcome.explanation.method,
                "noise": str(noise),
                "understood": outcome.understood,
            }
            row |= {"sigma": np.asarray(noise.sigma).tolist(), "seconds": round(outcome.seconds, 4)}
            line = (
                f"{task.source} -> {task.target}: {outcome.understood}; {outcome.explanation}; {outcome.seconds:.2f} s"
            )
            if outcome.lost:
                self._say(f"gpudiffuse: note: {task.target} cannot hold {outcome.lost} of {task.source}", sys.stderr)
        if not self._quiet and row["status"] != "failed":
            self._say(line, self._out)
        if self._report:
            print(json.dumps(row), file=self._report, flush=True)


def _denoise_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Checked now, so that a wrong flag is one error and not one for each file."""
    names = ("method", "sigma", "strength", "noise", "device", "engine")
    settings = {name: getattr(arguments, name) for name in names}
    if reserved := dict(arguments.option).keys() & {*names, "spacing", "dtype", "mask", "channel_axis", "batch_axis"}:
        raise ValueError(f"--option is for a method's own options, not {reserved.pop()}; see `gpudiffuse methods`")
    settings |= dict(arguments.option)
    trial = Layout.of((8, 8, np.size(arguments.sigma)), -1)
    Request.checked(trial, np.dtype(np.float32), **settings)
    if not arguments.scheduler:
        devices.choose(arguments.device, None)
    return settings


def _preview_paths(tasks: list[Task], preview: str | None, output: str) -> dict[Task, Path]:
    if preview is None:
        return {}
    if preview.lower().endswith(".png"):
        if len(tasks) > 1 or Path(preview).resolve() == tasks[0].target.resolve():
            raise ValueError(f"--preview {preview} can hold the preview of one file, and must not be its output")
        return {tasks[0]: Path(preview)}
    root = Path(output).parent if tasks[0].target == Path(output) else Path(output)
    return {task: Path(preview or root, f"{task.target.relative_to(root)}{PREVIEW_SUFFIX}") for task in tasks}


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise RuntimeError("--scheduler needs Dask; install gpudiffuse with the extra dask") from error
    return Client(address, set_as_default=False)


def run(arguments: argparse.Namespace) -> int:
    settings, memory = _denoise_arguments(arguments), parse_memory(arguments.memory)
    if arguments.threads is not None:
        cpu.set_threads(arguments.threads)
    tasks = plan_tasks(arguments.inputs, arguments.output, arguments.format)
    previews = _preview_paths(tasks, arguments.preview, arguments.output)
    report = None if arguments.report in (None, "-") else Path(arguments.report)
    check_not_inputs([*previews.values(), *filter(None, [report])], [task.source for task in tasks])
    if report and (report in (task.target for task in tasks) or (report.is_file() and format_by_content(report))):
        raise ValueError(f"--report {report} is an image; name a file for the JSON lines")
    reading = {name: getattr(arguments, name) for name in ("axes", "nodata", "spacing")}

    def read(task: Task) -> Job | Exception | None:
        if os.path.lexists(task.target) and task.source.exists() and not arguments.overwrite:
            return clear_leftovers(task.target)  # type: ignore[func-returns-value]
        job = Job(
            task.source,
            task.target,
            task.format,
            arguments.overwrite,
            memory,
            arguments.max_pixels,
            client,
            reading,
            settings,
        )
        try:
            job.read()
        except Exception as error:
            return error
        return job

    def finish(task: Task, job: Job | Exception | None) -> None:
        try:
            if not isinstance(job, Job):
                return log.record(task, job)
            outcome: Report | Exception = job.write()
            if task in previews:
                from .preview import write_preview

                write_preview(previews[task], job.pictures[0], job.results[0], arguments.overwrite)
        except Exception as error:
            outcome = error
        return log.record(task, outcome)

    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_client(arguments.scheduler)) if arguments.scheduler else None
        if report:
            report.parent.mkdir(parents=True, exist_ok=True)
        stream = (
            stack.enter_context(report.open("a", encoding="utf-8"))
            if report
            else sys.stdout
            if arguments.report
            else None
        )
        log = _Log(len(tasks), arguments.quiet, stream)
        stack.callback(log.close)
        writer, writing = stack.enter_context(ThreadPoolExecutor(1)), Future[None]()
        writing.set_result(None)
        for task, job in read_ahead(read, tasks):
            try:
                job.compute(log.advance) if isinstance(job, Job) else log.advance(1)
            except Exception as error:
                job = error
            writing.result()
            writing = writer.submit(finish, task, job)
        writing.result()
    return int(log.failures > 0)

"""`gpudiffuse denoise`: while one file is computed, the next is read and the last is written."""

import argparse
import contextlib
import os
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from ..backend import cpu, devices
from ..backend.layout import Layout
from ..io.atomic import clear_leftovers
from ..io.formats import FORMATS, format_by_content
from ..io.jobs import Job, Overrides
from ..pipeline.request import Request
from ..scale.budget import parse_memory
from ..scale.streaming import read_ahead
from .log import Log
from .paths import PREVIEW_SUFFIX, Task, check_not_inputs, plan_tasks

# A file under way, the error that ended it, or None if it is skipped.
_Progress: TypeAlias = Job | Exception | None

_DENOISE_FLAGS = ("method", "sigma", "strength", "noise", "device", "engine")
_OTHER_DENOISE_ARGUMENTS = ("spacing", "dtype", "mask", "channel_axis", "batch_axis")


def run(arguments: argparse.Namespace) -> int:
    """Denoise every input. Returns 1 if any failed, and otherwise 0."""
    settings = _denoise_settings(arguments)
    memory = parse_memory(arguments.memory)
    if arguments.threads is not None:
        cpu.set_threads(arguments.threads)
    tasks = plan_tasks(arguments.inputs, arguments.output, FORMATS.get(arguments.format))
    previews = _preview_paths(tasks, arguments.preview, arguments.output)
    check_not_inputs(list(previews.values()), [task.source for task in tasks])
    _check_report(arguments.report, tasks)

    def read(task: Task) -> _Progress:
        if os.path.lexists(task.target) and task.source.exists() and not arguments.overwrite:
            clear_leftovers(task.target)
            return None
        job = Job(
            task.source,
            task.target,
            format=task.format,
            overwrite=arguments.overwrite,
            memory=memory,
            max_pixels=arguments.max_pixels,
            scheduler=client,
            overrides=Overrides(axes=arguments.axes, nodata=arguments.nodata, spacing=arguments.spacing),
            arguments=settings,
        )
        try:
            job.read()
        except Exception as error:
            return error
        return job

    with contextlib.ExitStack() as stack:
        client = None
        if arguments.scheduler:
            client = stack.enter_context(_connect(arguments.scheduler))
        log = Log(len(tasks), quiet=arguments.quiet, report=stack.enter_context(_open_report(arguments.report)))
        stack.callback(log.close)
        writer = stack.enter_context(ThreadPoolExecutor(1))
        last_write: Future[None] | None = None
        for task, job in read_ahead(read, tasks):
            job = _compute(job, log)
            if last_write:
                last_write.result()
            last_write = writer.submit(_write, task, job, previews.get(task), log)
        if last_write:
            last_write.result()
    return int(log.failures > 0)


def _compute(job: _Progress, log: Log) -> _Progress:
    if not isinstance(job, Job):
        log.advance(1)
        return job
    try:
        job.compute(log.advance)
    except Exception as error:
        return error
    return job


def _write(task: Task, job: _Progress, preview: Path | None, log: Log) -> None:
    if job is None:
        log.skipped(task)
        return
    if isinstance(job, Exception):
        log.failed(task, job)
        return
    try:
        report = job.write()
        if preview:
            from .preview import write_preview

            write_preview(preview, job.pictures[0], job.results[0], job.overwrite)
    except Exception as error:
        log.failed(task, error)
    else:
        log.done(task, report)


def _denoise_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments for `denoise`. They are checked now, so that a wrong flag is one error and not one a file."""
    options = dict(arguments.option)
    if reserved := options.keys() & {*_DENOISE_FLAGS, *_OTHER_DENOISE_ARGUMENTS}:
        raise ValueError(f"--option is for a method's own options, not {reserved.pop()}; see `gpudiffuse methods`")
    settings = {name: getattr(arguments, name) for name in _DENOISE_FLAGS} | options
    channels = np.size(getattr(arguments.noise, "sigma", arguments.sigma))
    any_image = Layout.of((8, 8, channels), channel_axis=-1)
    Request.checked(any_image, np.dtype(np.float32), **settings)
    if not arguments.scheduler:
        devices.choose(arguments.device)
    return settings


def _preview_paths(tasks: list[Task], preview: str | None, output: str) -> dict[Task, Path]:
    """`preview` is None for none, a PNG's name, a folder's, or empty for beside the outputs."""
    if preview is None:
        return {}
    if preview.lower().endswith(".png"):
        if len(tasks) > 1 or Path(preview).resolve() == tasks[0].target.resolve():
            raise ValueError(f"--preview {preview} can hold the preview of one file, and must not be its output")
        return {tasks[0]: Path(preview)}
    root = Path(output)
    if tasks[0].target == root:
        root = root.parent
    return {task: Path(preview or root, f"{task.target.relative_to(root)}{PREVIEW_SUFFIX}") for task in tasks}


def _check_report(name: str | None, tasks: list[Task]) -> None:
    if name is None or name == "-":
        return
    report = Path(name)
    check_not_inputs([report], [task.source for task in tasks])
    is_an_output = any(task.target == report for task in tasks)
    if is_an_output or (report.is_file() and format_by_content(report)):
        raise ValueError(f"--report {report} is an image; name a file for the JSON lines")


def _open_report(name: str | None) -> contextlib.AbstractContextManager[IO[str] | None]:
    if name is None:
        return contextlib.nullcontext()
    if name == "-":
        return contextlib.nullcontext(sys.stdout)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return Path(name).open("a", encoding="utf-8")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise RuntimeError("--scheduler needs Dask; install gpudiffuse with the extra dask") from error
    return Client(address, set_as_default=False)

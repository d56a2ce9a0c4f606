"""`gpudiffuse denoise`: while one file is computed, the next is read and the last is written."""

import argparse
import contextlib
import contextvars
import os
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from ..backend import cpu, devices
from ..backend.lanes import LANES_PER_GPU
from ..backend.layout import Layout
from ..io.atomic import OutputExists, clear_leftovers
from ..io.denoising import Overrides, Settings
from ..io.format import Options
from ..io.formats import FORMATS, format_by_content
from ..io.jobs import Job
from ..io.stack_jobs import StackJob
from ..pipeline.request import Request
from ..scale.ahead import work_ahead
from ..scale.budget import parse_memory
from .log import Log
from .paths import PREVIEW_SUFFIX, Task, Work, check_not_inputs, counted_by_suffix, plan_work

# A file under way, the error that ended it, or None if it is skipped.
_Progress: TypeAlias = Job | Exception | None

_DENOISE_FLAGS = ("method", "sigma", "strength", "noise", "dtype", "device", "engine")
_OTHER_DENOISE_ARGUMENTS = ("spacing", "mask", "channel_axis", "batch_axis", "time_axis")

# What denoising has warned of for the file at hand; None while no file is being denoised.
_warned: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("warned", default=None)


class _Computed(NamedTuple):
    job: _Progress
    warned: tuple[str, ...] = ()


def run(arguments: argparse.Namespace) -> int:
    """Denoise every input. Returns 1 if any failed, and otherwise 0."""
    overrides = Overrides(axes=arguments.axes, nodata=arguments.nodata, spacing=arguments.spacing)
    settings = Settings(parse_memory(arguments.memory), overrides=overrides, arguments=_denoise_settings(arguments))
    options = Options(arguments.max_pixels, dataset=arguments.dataset)
    if arguments.threads is not None:
        cpu.set_threads(arguments.threads)
    planned = plan_work(
        arguments.inputs,
        arguments.output,
        FORMATS.get(arguments.format),
        axis=arguments.stack,
        finds_series=arguments.axes is None,  # then the user has said what each file is
    )
    previews = _preview_paths([work.tasks[0] for work in planned.work], arguments.preview, arguments.output)
    check_not_inputs(list(previews.values()), [task.source for task in planned.tasks])
    _check_report(arguments.report, planned.tasks)
    gpus = [] if arguments.scheduler else devices.choose_all(arguments.device)
    files_at_once = max(1, min(LANES_PER_GPU * len(gpus), len(planned.work)))
    settings = replace(settings, memory=settings.memory / files_at_once)

    def read(work: Work) -> _Progress:
        is_done = all(os.path.lexists(task.target) and task.source.exists() for task in work.tasks)
        if is_done and not arguments.overwrite:
            for task in work.tasks:
                clear_leftovers(task.target)
            return None
        job = _job_for(work, arguments.overwrite, options, settings)
        try:
            job.read()
        except Exception as error:
            return error
        return job

    with contextlib.ExitStack() as stack:
        report = stack.enter_context(_open_report(arguments.report))
        log = Log(len(planned.work), quiet=arguments.quiet, debug=arguments.debug, report=report)
        stack.callback(log.close)
        if planned.passed_over:
            log.passed_over(counted_by_suffix(planned.passed_over))
        if arguments.scheduler:
            settings = replace(settings, scheduler=stack.enter_context(_connect(arguments.scheduler, log)))
        stack.enter_context(_warnings_as_notes())
        writer = stack.enter_context(ThreadPoolExecutor(1))
        last_write: Future[None] | None = None
        results = _computed_in_order(work_ahead(read, planned.work), files_at_once, log)
        stack.callback(results.close)
        for work, (job, warned) in results:
            if last_write:
                last_write.result()
            last_write = writer.submit(_write, work, job, warned, previews.get(work.tasks[0]), log)
        if last_write:
            last_write.result()
    return int(log.failures > 0)


def _job_for(work: Work, overwrite: bool, options: Options, settings: Settings) -> Job:
    first = work.tasks[0]
    if len(work.tasks) == 1:
        return Job(first.source, first.target, first.format, overwrite, options, settings)
    targets = tuple(task.target for task in work.tasks)
    slice_targets = targets if len(set(targets)) > 1 else ()
    return StackJob(first.source, first.target, first.format, overwrite, options, settings, work.stack, slice_targets)


@contextlib.contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """What denoising warns of is collected, to become notes on the file."""
    show = warnings.showwarning

    def collect(message: Warning | str, *details: Any, **more: Any) -> None:
        collected = _warned.get()
        if collected is None:
            show(message, *details, **more)
        else:
            collected.append(str(message).replace('dtype="float32"', "--dtype float32"))

    with warnings.catch_warnings():
        warnings.filterwarnings("always", module=r"gpudiffuse\.pipeline")
        warnings.showwarning = collect
        yield


def _computed_in_order(
    jobs: Iterable[tuple[Work, _Progress]], at_once: int, log: Log
) -> Generator[tuple[Work, _Computed], None, None]:
    """One file at a time is computed in this thread, where Ctrl-C reaches it. Several stop after their tile."""
    if at_once == 1:
        yield from ((work, _compute(job, log.advance)) for work, job in jobs)
        return
    given_up = threading.Event()

    def advance(share: float) -> None:
        if given_up.is_set():
            raise CancelledError
        log.advance(share)

    for (work, _), computed in work_ahead(lambda item: _compute(item[1], advance), jobs, at_once, given_up):
        yield work, computed


def _compute(job: _Progress, advance: Callable[[float], None]) -> _Computed:
    if not isinstance(job, Job):
        advance(1)
        return _Computed(job)
    warned: list[str] = []
    before = _warned.set(warned)
    try:
        job.compute(advance)
    except Exception as error:
        return _Computed(error)
    finally:
        _warned.reset(before)
    return _Computed(job, tuple(dict.fromkeys(warned)))


def _write(work: Work, job: _Progress, warned: tuple[str, ...], preview: Path | None, log: Log) -> None:
    try:
        if isinstance(job, Exception):
            raise job
        if job is None:
            log.skipped(work)
            return
        report = job.write()
        if preview:
            from .preview import write_preview

            write_preview(preview, job.pictures[0], job.results[0], job.overwrite)
    except OutputExists as error:
        if all(os.path.lexists(task.target) and task.source.exists() for task in work.tasks):
            log.skipped(work)  # another command has written it meanwhile
        else:
            log.failed(work, error)
    except Exception as error:
        log.failed(work, error)
    else:
        log.done(work, replace(report, notes=tuple(dict.fromkeys((*work.stack.notes, *report.notes, *warned)))))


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
    if arguments.time_axis is not None:
        settings["time_axis"] = arguments.time_axis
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


def _connect(address: str, log: Log) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise RuntimeError("--scheduler needs Dask; install gpudiffuse with the extra dask") from error
    client = Client(address, set_as_default=False)
    if not client.nthreads():
        log.note(f"the cluster at {address} has no workers; waiting for one")
        client.wait_for_workers(1)
    return client

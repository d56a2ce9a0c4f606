"""From the command's inputs and output to pairs of paths that cannot collide."""

import collections
import glob
import itertools
import os
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..io.format import Format
from ..io.formats import FORMATS, format_by_content, format_by_name, renamed_for
from ..io.sidecars import sidecars_of
from ..io.stacks import Stack, find_stacks

PREVIEW_SUFFIX = ".preview.png"
# Backups, and GDAL's overviews and masks, are images that belong to another file.
_NOT_INPUTS = (".bak", ".ovr", ".msk", "~", PREVIEW_SUFFIX, "dicomdir")


@dataclass(frozen=True)
class Task:
    """One input and its output."""

    source: Path
    target: Path
    format: Format | None  # None keeps the source's


@dataclass(frozen=True)
class Work:
    """Tasks that are denoised together: one file, or the slices of a stack. Those may share one target."""

    tasks: tuple[Task, ...]
    stack: Stack


class Planned(NamedTuple):
    work: list[Work]
    passed_over: list[Path]  # files in the folders that are not images

    @property
    def tasks(self) -> list[Task]:
        return [task for each in self.work for task in each.tasks]


class _Found(NamedTuple):
    image: Path
    root: Path  # its output's name is its path relative to this folder


def plan_work(
    inputs: list[str], output: str, format: Format | None, *, axis: str | None, finds_series: bool
) -> Planned:
    """Find the images that the inputs name, put slices together along `axis`, and give each its output."""
    if output == "-":
        raise ValueError("images are not written to standard output; give -o a file or a folder")
    target = Path(output)
    others: list[Path] = []
    # An image that is named twice is denoised once.
    by_path = {os.path.abspath(each.image): each for text in inputs for each in _expand(text, target.resolve(), others)}
    sources = [found.image for found in by_path.values()]
    stacks = find_stacks(sources, axis) if axis or finds_series else [Stack((source,)) for source in sources]

    is_folder = output.endswith(("/", os.sep)) or (target.is_dir() and not _is_image(target))
    looks_like_a_file = format_by_name(target) or (target.suffix and sources == [Path(inputs[0])])
    if looks_like_a_file and not is_folder:
        tasks = _tasks_for_one_file(stacks, output, format)
    else:
        tasks = _tasks_for_a_folder(list(by_path.values()), target, format)
    check_not_inputs([task.target for task in tasks], sources)
    by_source = {task.source: task for task in tasks}
    work = [Work(tuple(by_source[path] for path in stack.paths), stack) for stack in stacks]
    return Planned(work, _without_sidecars(others, sources))


def _without_sidecars(others: list[Path], images: list[Path]) -> list[Path]:
    if not others:
        return []
    sidecars = {each.source for image in images for each in sidecars_of(image, image)}
    return [path for path in dict.fromkeys(others) if path not in sidecars and not path.name.endswith(".companion.ome")]


def counted_by_suffix(paths: list[Path]) -> str:
    """How many files there are with each suffix, in words."""
    counts = collections.Counter(path.suffix.lower() or "without a suffix" for path in paths)
    kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common())
    return f"{len(paths)} {'file' if len(paths) == 1 else 'files'} that cannot be an input: {kinds}"


def check_not_inputs(outputs: list[Path], sources: list[Path]) -> None:
    """Refuse an output that is an input, or lies inside one."""
    taken = {source.resolve() for source in sources}
    for output in outputs:
        if not taken.isdisjoint((output.resolve(), *output.resolve().parents)):
            raise ValueError(f"{output} would replace an input; choose another place for it")


def _tasks_for_one_file(stacks: list[Stack], output: str, format: Format | None) -> list[Task]:
    if len(stacks) > 1:
        raise ValueError(f"there are {len(stacks)} inputs, so the output must be a folder, not {output}")
    sources = stacks[0].paths
    target = Path(output)
    format = format or format_by_name(target)
    if format is None and target.suffix.lower() != sources[0].suffix.lower():
        known = ", ".join(row.suffixes[0] for row in FORMATS.values())
        raise ValueError(f"cannot write {target.suffix} files; use one of {known}, or end a folder's name with /")
    return [Task(source, target, format) for source in sources]


def _tasks_for_a_folder(found: list[_Found], folder: Path, format: Format | None) -> list[Task]:
    def tasks_named(names: list[Path]) -> list[Task]:
        if format is not None:
            names = [renamed_for(name, format) for name in names]
        return [Task(each.image, folder / name, format) for each, name in zip(found, names, strict=True)]

    tasks = tasks_named([each.image.relative_to(each.root) for each in found])
    if _first_collision(tasks):  # keep the folders that tell them apart
        paths = [Path(os.path.abspath(each.image)) for each in found]
        common = os.path.commonpath([path.parent for path in paths])
        tasks = tasks_named([path.relative_to(common) for path in paths])
    if rivals := _first_collision(tasks):
        names = " and ".join(str(task.source) for task in rivals)
        raise ValueError(f"{names} would both be written to {rivals[0].target}; denoise them in separate runs")
    return tasks


def _first_collision(tasks: list[Task]) -> list[Task]:
    """Tasks that share a target, if any do. Some file systems ignore case and the composition of accents."""
    by_target = collections.defaultdict(list)
    for task in tasks:
        by_target[unicodedata.normalize("NFC", str(task.target)).casefold()].append(task)
    return next((rivals for rivals in by_target.values() if len(rivals) > 1), [])


def _expand(text: str, output: Path, others: list[Path]) -> list[_Found]:
    """The images that one argument names: a file, a folder or a pattern. Other files are added to `others`."""
    path = Path(text)
    if path.is_dir() and not _is_image(path):
        root = path
        files = list(_search(path, output))
    elif path.exists() or not _is_pattern(text):
        return [_Found(path, path.parent)]
    else:
        root = Path(*itertools.takewhile(lambda part: not _is_pattern(part), path.parts))
        matches = [Path(match) for match in sorted(glob.glob(text, recursive=True))]
        if not root.resolve().is_relative_to(output):  # leave out the outputs of an earlier run
            matches = [match for match in matches if not match.resolve().is_relative_to(output)]
        files = [file for match in matches for file in _search(match, output)]
    images = [file for file in files if not file.name.lower().endswith(_NOT_INPUTS) and _is_image(file)]
    rest = sorted(set(files) - set(images))
    others += [file for file in rest if not file.name.endswith(PREVIEW_SUFFIX)]
    if not images:
        raise ValueError(f"found no images in {text}" + f", only {counted_by_suffix(rest)}" * bool(rest))
    return [_Found(image, root) for image in images]


def _is_pattern(text: str) -> bool:
    return any(symbol in text for symbol in "*?[")


def _search(path: Path, output: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The files at or under a path. It enters neither the output nor, through a link, a folder `above`."""
    if above and path.resolve() in above | {output}:
        return
    is_broken_link = path.is_symlink() and not path.exists()
    if path.is_file() or is_broken_link or (path.is_dir() and _is_image(path)):  # reading a pipe would block
        yield path
    elif path.is_dir():
        for entry in sorted(path.iterdir()):
            if not entry.name.startswith("."):
                yield from _search(entry, output, above | {path.resolve()})


def _is_image(path: Path) -> bool:
    """A broken file that is named like an image counts, so that it gets reported."""
    is_named_like_one = format_by_name(path) is not None
    try:
        return format_by_content(path) is not None or (is_named_like_one and not path.is_dir())
    except OSError:
        return is_named_like_one

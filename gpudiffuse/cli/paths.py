"""From the command's inputs and output to pairs of paths that cannot collide."""

import glob
import itertools
import os
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..io.files import SUFFIXES, format_by_content, suffix_of

PREVIEW_SUFFIX = ".preview.png"


@dataclass(frozen=True)
class Task:
    source: Path
    target: Path
    format: str | None  # None keeps the source's


def _is_image(path: Path) -> bool:
    """A broken file that is named like an image counts, so that it gets reported."""
    try:
        return format_by_content(path) is not None or (not path.is_dir() and suffix_of(path)[0] is not None)
    except OSError:
        return suffix_of(path)[0] is not None


def _search(path: Path, output: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if path.resolve() in above | {output} and above:
        return
    if (path.is_file() or path.is_dir() or path.is_symlink()) and _is_image(path):
        if not path.name.endswith(PREVIEW_SUFFIX):
            yield path
    elif path.is_dir():
        for entry in sorted(path.iterdir()):
            if not entry.name.startswith("."):
                yield from _search(entry, output, above | {path.resolve()})


def _expand(text: str, output: Path) -> list[tuple[Path, Path]]:
    """Each image that an argument names, with the folder that its output's name is relative to."""
    path = Path(text)
    if path.is_dir() and not _is_image(path):
        found, root = list(_search(path, output)), path
    elif path.exists() or not any(symbol in text for symbol in "*?["):
        return [(path, path.parent)]
    else:
        root = Path(*itertools.takewhile(lambda part: not any(symbol in part for symbol in "*?["), path.parts))
        matches = [Path(match) for match in sorted(glob.glob(text, recursive=True))]
        inside = root.resolve().is_relative_to(output)
        matches = [match for match in matches if inside or not match.resolve().is_relative_to(output)]
        found = [image for match in matches for image in _search(match, output)]
    if not found:
        raise ValueError(f"found no images in {text}")
    return [(image, root) for image in found]


def _key(path: Path) -> str:
    """Some file systems ignore case and the composition of accents."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def plan_tasks(inputs: list[str], output: str, format: str | None) -> list[Task]:
    target = Path(output)
    found = {
        Path(os.path.abspath(image)): (image, root)
        for text in inputs
        for image, root in _expand(text, target.resolve())
    }
    sources = [image for image, _ in found.values()]
    named = suffix_of(target)[0]
    is_folder = output.endswith(("/", os.sep)) or (target.is_dir() and not _is_image(target))
    if not is_folder and (named or (target.suffix and sources == [Path(inputs[0])])):
        if len(sources) > 1:
            raise ValueError(f"there are {len(sources)} inputs, so the output must be a folder, not {output}")
        if not named and not format and target.suffix.lower() != sources[0].suffix.lower():
            known = ", ".join(suffixes[0] for suffixes in SUFFIXES.values())
            raise ValueError(f"cannot write {target.suffix} files; use one of {known}, or end a folder's name with /")
        tasks = [Task(sources[0], target, format or named)]
    else:
        names = [_renamed(image.relative_to(root), format) for image, root in found.values()]
        if len(set(map(_key, names))) < len(names):  # keep the folders that tell them apart
            common = os.path.commonpath([path.parent for path in found])
            names = [_renamed(path.relative_to(common), format) for path in found]
        counts = Counter(map(_key, names))
        for name in names:
            if counts[_key(name)] > 1:
                rivals = [
                    str(source) for source, other in zip(sources, names, strict=True) if _key(other) == _key(name)
                ]
                raise ValueError(
                    f"{' and '.join(rivals)} would both be written to {target / name}; denoise them in separate runs"
                )
        tasks = [Task(source, target / name, format) for source, name in zip(sources, names, strict=True)]
    check_not_inputs([task.target for task in tasks], sources)
    return tasks


def check_not_inputs(outputs: list[Path], sources: list[Path]) -> None:
    taken = {source.resolve() for source in sources}
    for output in outputs:
        if not taken.isdisjoint((output.resolve(), *output.resolve().parents)):
            raise ValueError(f"{output} would replace an input; choose another place for it")


def _renamed(name: Path, format: str | None) -> Path:
    current, suffix = suffix_of(name)
    if format in (None, current):
        return name
    return name.with_name(name.name[: len(name.name) - len(suffix)] + SUFFIXES[format][0])

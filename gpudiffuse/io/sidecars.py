"""Small files beside an image that hold a part of its metadata, such as its place on a map."""

import contextlib
import filecmp
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .atomic import atomic
from .formats import stem_of
from .picture import FileError

# What follows the image's whole name, and what takes the place of its suffix.
_AFTER_NAME = (".aux.xml", ".msk", ".xml", ".xmp", ".mdoc")
_AFTER_STEM = (".wld", ".prj", ".xmp", ".rpb", "_rpc.txt", ".imd", ".json", ".bval", ".bvec", ".tlt", ".rawtlt")
OVERVIEWS = ".ovr"
_MOST_PARSED_BYTES = 1 << 24


class Sidecar(NamedTuple):
    source: Path
    target: Path


def _world_suffixes(image: Path) -> tuple[str, str]:
    """The two names for a world file: .tfw and .tifw for .tif."""
    suffix = image.suffix.lower()
    return f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w"


def _existing(image: Path, start: str, ending: str) -> Path | None:
    for name in (start + ending, start + ending.upper()):
        with contextlib.suppress(OSError):  # the name may be too long
            if name != image.name and (path := image.with_name(name)).is_file():
                return path
    return None


def sidecars_of(source: Path, target: Path) -> list[Sidecar]:
    """The sidecars of an input, each with the name that goes with its output."""
    stems = (stem_of(source), stem_of(target))
    patterns = [((source.name, target.name), (ending, ending)) for ending in _AFTER_NAME]
    patterns += [(stems, (ending, ending)) for ending in _AFTER_STEM]
    if source.suffix and target.suffix:
        patterns += [(stems, endings) for endings in zip(*map(_world_suffixes, (source, target)), strict=True)]
    found = {}
    for (old_start, new_start), (old_ending, new_ending) in patterns:
        if path := _existing(source, old_start, old_ending):
            if old_ending == new_ending:
                new_ending = path.name.removeprefix(old_start)  # in its own case
            found[path] = Sidecar(path, target.with_name(new_start + new_ending))
    return list(found.values())


def overviews_of(source: Path) -> Path | None:
    """GDAL's external overviews. They show the noisy pixels, so they are not copied."""
    return _existing(source, source.name, OVERVIEWS)


def nodata_beside(source: Path) -> float | None:
    """The nodata value that GDAL keeps in an .aux.xml, if all bands share one."""
    path = _existing(source, source.name, ".aux.xml")
    if path is None or path.stat().st_size > _MOST_PARSED_BYTES:
        return None
    texts = set(re.findall(rb"<NoDataValue[^>]*>\s*([^<\s]+)", path.read_bytes()))
    with contextlib.suppress(ValueError):
        [text] = texts
        return float(text)
    return None


@contextlib.contextmanager
def copied(sidecars: list[Sidecar], *, may_replace: bool) -> Iterator[None]:
    """Copy sidecars, and remove the new ones again if the block fails."""
    wanted = [each for each in sidecars if not _is_in_place(each)]
    for _, target in wanted:
        if target.exists() and not may_replace:
            raise FileError(f"its sidecar {target} exists and differs; remove it, or choose another name")
    created = []
    try:
        for source, target in wanted:
            is_new = not target.exists()
            with atomic(target, overwrite=True) as draft:
                shutil.copyfile(source, draft)
            if is_new:
                created.append(target)
        yield
    except BaseException:
        for target in created:
            target.unlink(missing_ok=True)
        raise


def _is_in_place(sidecar: Sidecar) -> bool:
    return sidecar.target.is_file() and filecmp.cmp(sidecar.source, sidecar.target, shallow=False)

"""Reads kernel signatures from the headers, so Python and C++ cannot disagree about them."""

import ctypes
import functools
import re
from pathlib import Path
from typing import Any

KERNELS = Path(__file__).parents[1] / "kernels"

_STRUCT = re.compile(r"^template <class T> struct (\w+) \{\n(.*?)(?:\n\n|\n\};)", re.MULTILINE | re.DOTALL)
_MEMBER = re.compile(r"^ {4}([\w<>* ]+) (\w+)(?:\[(\d+)\])?;", re.MULTILINE)


@functools.cache
def _members() -> dict[str, list[tuple[str, str, str]]]:
    """For each struct, its members as (type, name, array length or "")."""
    headers = [*KERNELS.glob("*.h"), KERNELS / "cuda" / "reduce.cuh"]
    text = "\n".join(path.read_text(encoding="utf-8") for path in headers)
    return {name: _MEMBER.findall(body) for name, body in _STRUCT.findall(text)}


@functools.cache
def loops() -> dict[str, str]:
    """Every kernel's name, with the kind of loop that runs it."""
    entries = re.findall(r"ENTRY\((\w+), (\w+)\)", (KERNELS / "catalogue.h").read_text(encoding="utf-8"))
    return {kernel: loop for loop, kernel in entries}


@functools.cache
def constants(header: str, struct: str | None = None) -> dict[str, int]:
    """The whole numbers that a header defines: those in one of its structs, or else those outside any."""
    text = (KERNELS / header).read_text(encoding="utf-8")
    if struct is None:
        found = re.findall(r"^constexpr int (\w+) = (\d+);", text, re.MULTILINE)
    else:
        body = text.partition(f"struct {struct} {{")[2].partition("\n};")[0]
        found = re.findall(r"static constexpr int (\w+) = (\d+);", body)
    return {name: int(value) for name, value in found}


@functools.cache
def structure(name: str, double: bool) -> Any:
    """The ctypes twin of `name<float>` or `name<double>`."""
    real = ctypes.c_double if double else ctypes.c_float
    scalars = {"T": real, "int": ctypes.c_int, "Index": ctypes.c_longlong}
    fields: list[tuple[str, Any]] = []
    for declared, member, length in _members()[name]:
        kind: Any
        if declared.endswith("*"):
            kind = ctypes.c_void_p
        elif declared.endswith("<T>"):
            kind = structure(declared.removesuffix("<T>"), double)
        else:
            kind = scalars[declared]
        if length:
            kind *= int(length)
        fields.append((member, kind))
    declarations = {member: declared for declared, member, _ in _members()[name]}
    return type(name, (ctypes.Structure,), {"_fields_": fields, "declared": declarations})

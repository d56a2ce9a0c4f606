"""Describes the public interface in plain values: names, parameters, options, flags and report keys."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import numpy as np

import gpudiffuse as gd
from gpudiffuse.cli import main

COMMANDS = ("denoise", "compare", "methods", "info", "selftest")


def public_objects():
    for module in (gd, gd.io, gd.metrics, gd.noise):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield f"{module.__name__}.{name}", value


def parameters(function):
    """[name, kind, default] for each public parameter. The default is None if there is none."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        if not parameter.name.startswith("_"):
            default = None if parameter.default is parameter.empty else repr(parameter.default)
            described.append([parameter.name, parameter.kind.name, default])
    return described


def attributes(cls):
    names = set(dir(cls)) - set(dir(tuple)) - set(dir(Exception))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def printed_by(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(list(arguments))
    return output.getvalue()


def options_of(method):
    """A method's options, as the error for an unknown one lists them."""
    try:
        gd.denoise(np.zeros((4, 4)), method, unheard_of=1)
    except TypeError as error:
        return re.findall(r"\w+", str(error).partition("its options are")[2])
    raise AssertionError(f"{method} took an unknown option")


def report_keys():
    """The keys of a --report line, by its status."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        source, missing, output, report = (str(Path(folder, name)) for name in ("a.npy", "b.npy", "out", "log"))
        np.save(source, gd.noise.gaussian(np.zeros((20, 20)), 1, seed=0))
        for _ in range(2):  # the second run skips the file
            main(["denoise", source, missing, "-o", output, "--report", report, "--device", "cpu", "-q"])
        rows = [json.loads(line) for line in Path(report).read_text(encoding="utf-8").splitlines()]
    return {row["status"]: sorted(row) for row in rows}


def describe():
    described = {}
    for name, value in public_objects():
        if inspect.isclass(value):
            described[f"attributes {name}"] = attributes(value)
        # These are results, which users never make.
        if value not in (gd.io.FileError, gd.NoiseEstimate):
            described[f"parameters {name}"] = parameters(value)
    described["methods"] = list(gd.methods())
    for method in gd.methods():
        described[f"options {method}"] = options_of(method)
    for command in COMMANDS:
        text = printed_by(command, "--help")
        described[f"flags {command}"] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text)))
        choices = ",".join(re.findall(r"\{(.+?)\}", text))
        described[f"choices {command}"] = sorted(set(re.findall(r"[\w-]+", choices)))
    for status, keys in report_keys().items():
        described[f"report {status}"] = keys
    return described

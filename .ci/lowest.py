"""Prints each package that users install with gpudiffuse, pinned to the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
[formats] = re.findall(r"\[(.*)\]", extras["formats"][0])
wanted = project["dependencies"] + [each for name in [*formats.split(","), "dask"] for each in extras[name]]
print(*(requirement.replace(">=", "==") for requirement in wanted), sep="\n")

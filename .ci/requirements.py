"""Prints what gpudiffuse and some of its extras require, so that they can be installed without building it again."""

import argparse
import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def required_by(extras):
    for extra in extras:
        for requirement in project["optional-dependencies"][extra]:
            if own := re.fullmatch(r"gpudiffuse\[(.*)\]", requirement):
                yield from required_by(own[1].split(","))
            else:
                yield requirement


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("extras", nargs="*")
parser.add_argument("--lowest", action="store_true", help="pin each to the lowest version that is allowed")
arguments = parser.parse_args()
for requirement in (*project["dependencies"], *required_by(arguments.extras)):
    print(requirement.replace(">=", "==") if arguments.lowest else requirement)

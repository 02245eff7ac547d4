"""Print pip's constraints for the lowest versions that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
for requirement in dict.fromkeys(project["dependencies"] + extras):
    if found := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        print("==".join(found.groups()))

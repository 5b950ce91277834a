"""Print the dependencies, each held to the oldest series that pyproject.toml admits."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"]:
    print(requirement.partition(",")[0].replace(">=", "==") + ".*")

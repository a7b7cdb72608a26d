"""Print the oldest version of each dependency that the project allows, for ``make oldest``."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["test"]:
        print(requirement.replace(">=", "=="))

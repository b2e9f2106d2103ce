"""Prints constraints.txt, with each library that pyproject.toml bounds set to its lower bound."""

import re
import tomllib
from pathlib import Path

REPO = Path(__file__).resolve().parents[1]


def versions(requirements: list[str], operator: str) -> dict[str, str]:
    """The version after `operator` in each requirement that has one, by the library's name."""
    matches = (re.match(rf"([\w.-]+){operator}([\w.]+)", line) for line in requirements)
    return {match[1].lower().replace("_", "-"): match[2] for match in matches if match}


project = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]
extras = [line for extra in project["optional-dependencies"].values() for line in extra]
pinned = versions((REPO / "constraints.txt").read_text().splitlines(), "==")
for name, version in (pinned | versions(project["dependencies"] + extras, ">=")).items():
    print(f"{name}=={version}")

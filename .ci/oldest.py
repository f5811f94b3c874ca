"""Print the oldest version that pyproject.toml allows of each package that users install, as constraints for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = (x for name in ("plot", "pandas", "excel") for x in project["optional-dependencies"][name])
for requirement in (*project["dependencies"], *extras):
    print(requirement.replace(">=", "=="))

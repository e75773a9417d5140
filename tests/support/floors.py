"""Prints constraints for pip that hold each library at the oldest release that pyproject.toml accepts."""

import tomllib
from pathlib import Path

USERS_EXTRAS = ("dask", "fetch", "spectra")


def floors():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [line for extra in USERS_EXTRAS for line in project["optional-dependencies"][extra]]
    return dict(line.split(">=") for line in [*project["dependencies"], *extras])


if __name__ == "__main__":
    print("\n".join(f"{name}=={version}" for name, version in floors().items()))

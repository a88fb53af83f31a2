"""Prints each lower bound of pyproject.toml as an exact version, for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]


def needed_by_users():
    extras = PROJECT["optional-dependencies"]
    optional = [each for name in extras.keys() - {"all", "dev", "peers"} for each in extras[name]]
    return sorted([*PROJECT["dependencies"], *optional])


def pin(requirement):
    """None if it has no lower bound."""
    found = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
    return found and f"{found[1]}=={found[2]}"


if __name__ == "__main__":
    print(*filter(None, map(pin, needed_by_users())), sep="\n")

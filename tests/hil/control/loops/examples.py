"""The shipped examples, with changes."""

import tomllib

import tomlkit

from hil.experiment.files import shipped_examples
from hil.experiment.load import load_experiment
from tests.hil.control.harness import merged


def example(folder, name, **changes):
    path = folder / f"{name}.toml"
    path.write_text(tomlkit.dumps(merged(tomllib.loads(shipped_examples()[name].read_text()), changes)))
    return load_experiment(path)

"""A run directory as the source of an analysis: whether it is one, and how it is to be read."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hil.errors import InputError
from hil.experiment.files import read_text
from hil.experiment.load import load_experiment
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.record.journal import open_whole
from hil.units import on_record


def run_directory(sources: Sequence[str]) -> RunDirectory | None:
    folders = [Path(source) for source in sources if Path(source).is_dir()]
    runs = [folder for folder in folders if (folder / "run.json").exists()]
    if runs and len(sources) > 1:
        raise InputError(f"{runs[0]}: is a run directory, which cannot be merged with other data")
    return open_whole(runs[0]) if runs else None


def as_described(run: RunDirectory, source: str | None = None) -> Experiment:
    """The run's experiment, with `[analytes]` and `[data]` as its editable copy or another file has them now.

    They say only how to read the results, so they may be written after the run.
    """
    experiment, path = run.experiment(), run.editable_experiment
    if source:
        newer = load_experiment(source)
    elif path.is_file() and read_text(path) != experiment.text:
        with on_record():
            newer = load_experiment(path, run.copies())
    else:
        return experiment
    changes = {"analytes": newer.file.analytes, "data": newer.file.data}
    return replace(experiment, file=experiment.file.model_copy(update=changes))


def check_same_units(experiment: Experiment, run: RunDirectory) -> None:
    """The log holds plain numbers, which mean something only in the units that they were logged in."""
    manifest, model = run.manifest(), experiment.require_model()
    if manifest["seconds_per_unit"] != model.seconds_per_unit:
        raise InputError(f"{run.path}: was logged in {manifest['time_unit']}, not in {model.time_unit}")
    if not experiment.noise.keys() & manifest["sensors"]:
        raise InputError(
            f"{run.path}: has none of the sensors of {experiment.path.name}; is it the right run?"
        )
    logged = manifest["variables"]
    for part in (model.states, model.outputs, model.inputs):
        for symbol, entry in part.items():
            if symbol in (*manifest["sensors"], *manifest["inputs"]) and logged[symbol]["unit"] != entry.unit:
                cure = "export it, and give the column's unit in [data]"
                raise InputError(
                    f"{run.path}: has {symbol} in {logged[symbol]['unit']}, not {entry.unit}; {cure}"
                )


def files_of(run: RunDirectory) -> list[Path]:
    """What the run consists of, which is not the exports and reports that were put beside it."""
    products = (".csv", ".tsv", ".xlsx", ".html", ".png", ".svg")
    return [path for path in run.path.rglob("*") if path.parent != run.path or path.suffix not in products]

"""Results and sweeps, from the files that they were saved to."""

import dataclasses
import os
from typing import Any

import numpy as np

from sparseap.api.sweep_result import Sweep, SweepCurve
from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io.features import from_column
from sparseap.io.files import Location, existing
from sparseap.io.runs.output import RESULT, SWEEP
from sparseap.io.runs.results import check_points, read_about, read_result, read_table
from sparseap.labelling import Labelling
from sparseap.options import PathLike
from sparseap.result import CERTAINTY, Result


def load(path: PathLike) -> Result | Sweep:
    """Read a result, or a sweep, that was saved as Parquet.

    Parameters
    ----------
    path : str or path
        The file or URL that `Result.save`, `Sweep.save`, a job or the command line wrote.

    Returns
    -------
    Result or Sweep
        What was saved, with all its attributes.

    Raises
    ------
    InputError
        For any other file. CSV and TSV keep only the columns.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> result.save("clusters.parquet")
    >>> sparseap.load("clusters.parquet").labels
    array([0, 0, 1])
    """
    file = existing(path)
    about = read_about(file)
    if about.get("format") == RESULT["format"]:
        return _result(file, about)
    if about.get("format") == SWEEP["format"]:
        return _sweep(file, about["summary"])
    raise InputError(
        f"{file} is not a result or a sweep that was saved as .parquet; "
        "other outputs are plain tables, which pandas or pyarrow can read"
    )


def as_labelling(result: Labelling | PathLike, encoding: str | None = None) -> Labelling:
    """A whole `Result` where the file has one, and otherwise what its columns say."""
    if isinstance(result, Labelling):
        return result
    file = file_of(result, "result", "cluster")
    if (about := read_about(file)).get("format") == RESULT["format"]:
        return _result(file, about)
    return Labelling(**_membership(*read_result(file, encoding, "similarity")))


def as_curve(sweep: Sweep | PathLike, points: int | None = None) -> SweepCurve:
    """It must be of a graph of so many `points`, as far as that is known."""
    if not isinstance(sweep, Sweep):
        file = file_of(sweep, "sweep", "sweep")
        if (about := read_about(file)).get("format") != SWEEP["format"]:
            return _curve(file)
        sweep = _sweep(file, about["summary"])
    if points not in (None, sweep.points):
        raise InputError(
            f"the sweep is of another graph: it has {sweep.points:,} points, not {points:,}"
        )
    return SweepCurve(sweep.preferences, sweep.clusters, sweep.converged, sweep.plateau)


def file_of(given: object, what: str, maker: str) -> Location:
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"a {what} is what sparseap.{maker} returns, or its file, not {type(given).__name__}"
        )
    return existing(given)


def history_of(about: dict[str, Any]) -> dict[str, Array]:
    """From the metadata of a result."""
    return {"iteration": np.arange(1, about["summary"]["iterations"] + 1)} | {
        name: np.array(values, int if name in ("clusters", "changes") else float)
        for name, values in about["history"].items()
    }


def _curve(file: Location) -> SweepCurve:
    names = "preference", *SweepCurve._fields[1:]
    table = read_table(file, "sweep", names, None)
    if not len(table):
        raise InputError(f"{file} has no rows")
    rows = np.unique(table["preference"].to_numpy(), return_index=True)[1][::-1]
    return SweepCurve(*(_array(table, name)[rows] for name in names))


def _membership(table: Any, heads: Array) -> dict[str, Any]:
    columns = {"ids": "id", "labels": "cluster", "similarities": "similarity"}
    return {field: _array(table, name) for field, name in columns.items()} | {"exemplars": heads}


def _result(file: Location, about: dict[str, Any]) -> Result:
    table, heads = read_result(file, None, "similarity")
    summary = {"preference": None} | about["summary"]
    check_points(str(file), len(table), summary["points"])
    fields = {field.name for field in dataclasses.fields(Result)}
    found = _membership(table, heads) | {k: v for k, v in summary.items() if k in fields}
    found |= {k: _array(table, v) for k, v in CERTAINTY.items() if v in table.column_names}
    if "features" in table.column_names:
        found["exemplar_features"] = from_column(table["features"].take(heads))
        found |= {"metric": about["metric"], "feature_names": about["features"]}
    history = history_of(about)
    return Result(**found, options=about["options"], warnings=about["warnings"], history=history)


def _sweep(file: Location, summary: dict[str, Any]) -> Sweep:
    table = read_table(file, "sweep", ["preference", "clusters", "converged"], None)
    fields = {field.name for field in dataclasses.fields(Sweep)}
    return Sweep(
        preferences=_array(table, "preference"),
        **{name: _array(table, name) for name in table.column_names if name in fields},
        points=summary["points"],
        preference_range=(summary["lowest"], summary["highest"]),
        shared=summary["shared"],
    )


def _array(table: Any, name: str) -> Any:
    """The caller's own, to change."""
    return np.require(table[name].to_numpy(), requirements="W")

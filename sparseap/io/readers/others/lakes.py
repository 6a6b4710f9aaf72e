"""Folders of Parquet that say more than their files do: by their names, or by a log."""

import json
import re
from typing import Any
from urllib.parse import unquote

from sparseap.errors import InputError
from sparseap.io.files import Location

_DELTA = re.compile(r"(.*/|)_delta_log/(?:([0-9]{20})\.json|.*)")
_ICEBERG = re.compile(r"(.*/|)metadata/v?([0-9]+)[^/]*\.metadata\.json")
_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_of(file: Location) -> dict[str, str | None]:
    """The columns that Hive keeps in the names of folders, as in year=2024/."""
    pairs = (folder.partition("=") for folder in file.path.split("/")[:-1])
    found = {unquote(name): unquote(value) for name, sign, value in pairs if name and sign}
    return {name: None if value == _NULL else value for name, value in found.items()}


def current(folder: Location, names: list[str]) -> list[str]:
    """Of the files in `folder`, those that no log has removed. A table keeps them for a while."""
    if any(".hoodie/" in name for name in names):
        raise _refusal(folder, "a Hudi table", "hudi")
    for root in sorted({match[1] for match in map(_DELTA.fullmatch, names) if match}):
        names = [x for x in names if not x.startswith(root)] + _delta(folder, root, names)
    for root in sorted({match[1] for match in map(_ICEBERG.fullmatch, names) if match}):
        names = [x for x in names if not x.startswith(root)] + _iceberg(folder, root, names)
    return sorted(names)


def _delta(folder: Location, root: str, names: list[str]) -> list[str]:
    """The log is played through, if all of it is still there."""
    matches = (match for match in map(_DELTA.fullmatch, names) if match and match[1] == root)
    commits = {int(match[2]): match[0] for match in matches if match[2]}
    files: dict[str, Any] = {}
    is_plain = sorted(commits) == list(range(len(commits))) and bool(commits)
    for version in sorted(commits):
        actions = _json_lines(folder / commits[version])
        for action in actions:
            files.pop(unquote(action.get("remove", {}).get("path", "")), None)
            settings = action.get("metaData", {}).get("configuration") or {}
            is_plain &= settings.get("delta.columnMapping.mode", "none") == "none"
        files |= {unquote(each["add"]["path"]): each["add"] for each in actions if "add" in each}
    found = [root + path for path in files]
    has_deleted_rows = any(each.get("deletionVector") for each in files.values())
    if has_deleted_rows or not is_plain or not set(found) <= set(names):
        raise _refusal(folder, "a Delta Lake table", "deltalake")
    return found


def _iceberg(folder: Location, root: str, names: list[str]) -> list[str]:
    """Only if every file is part of the present table, as its manifests take a library to read."""
    matches = (match for match in map(_ICEBERG.fullmatch, names) if match and match[1] == root)
    [about] = _json_lines(folder / max(matches, key=lambda match: int(match[2]))[0], whole=True)
    snapshots = {each.get("snapshot-id"): each for each in about.get("snapshots", [])}
    summary = snapshots.get(about.get("current-snapshot-id"), {}).get("summary", {})
    files = [name for name in names if name.startswith(root) and name.endswith(".parquet")]
    is_whole = summary.get("total-data-files") == str(len(files))
    if not is_whole or len(about.get("schemas", [])) > 1:
        raise _refusal(folder, "an Iceberg table", "pyiceberg")
    return files


def _json_lines(file: Location, whole: bool = False) -> list[Any]:
    data = file.read()
    try:
        return [
            json.loads(line) for line in ([data] if whole else data.splitlines()) if line.strip()
        ]
    except ValueError as error:
        raise InputError(f"the log {file} is damaged: {error}") from error


def _refusal(folder: Location, kind: str, package: str) -> InputError:
    return InputError(
        f"{folder} is {kind}, whose files alone do not give its rows: read it with the package "
        f"{package}, and pass on its Arrow table or save that as plain Parquet"
    )

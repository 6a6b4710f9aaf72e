"""Progress and warnings on stderr, summaries on stdout."""

import contextlib
import json
import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import click

from sparseap.wording import SCOPES, as_flag, counted, for_shell, percent, printable, short, spelled

_MOST_LISTED = 30
_SECONDS_BETWEEN_LINES = 10
_SHARED = {
    True: "yes: in each run below, all points have the same preference",
    False: "no: the preferences below are added to the points' own",
}
_REMARKS = {
    "lowest": "a lower preference gives no fewer clusters",
    "highest": "above this preference, every point is an exemplar",
}


class _Handler(logging.Handler):
    def __init__(self, report: Callable[[str, bool], object]) -> None:
        super().__init__()
        self._report = report

    def emit(self, record: logging.LogRecord) -> None:
        self._report(for_shell(record.getMessage()), hasattr(record, "announced"))


@contextlib.contextmanager
def progress(quiet: bool) -> Iterator[None]:
    """A live line on a terminal; in a log, a line now and then. Warnings are always shown."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    live = Progress(*columns, console=console, transient=True)
    task = live.add_task("Starting")
    last_line = time.monotonic()

    def report(message: str, announced: bool) -> None:
        nonlocal last_line
        if announced:
            console.print(message)
            return
        live.update(task, description=message)
        if not console.is_terminal and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            console.print(message)
            last_line = time.monotonic()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        console.print(f"warning: {for_shell(str(message))}")

    logger = logging.getLogger("sparseap")
    handler = _Handler(report)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = show_warning
        if not quiet:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.INFO)
            logger.addHandler(handler)
            stack.callback(logger.removeHandler, handler)
            if console.is_terminal:
                stack.enter_context(live)
        yield


def show(summary: dict[str, Any], as_json: bool) -> None:
    summary = _in_shell_words(summary)
    if as_json:
        click.echo(json.dumps(summary))
        return
    summary = summary | (summary.get("summary") or {})  # A finished job's.
    runs = summary.get("runs")  # A sweep's.
    summary = {
        k: v for k, v in summary.items() if v not in (None, []) and k not in ("summary", "runs")
    }
    labels = [key.removesuffix("_bytes").replace("_", " ") for key in summary]
    for label, (key, value) in zip(labels, summary.items(), strict=True):
        text = _gap(value, summary) if key == "gap" else _readable(key, value)
        width = max(map(len, labels))
        click.echo(f"{label:<{width}}  " + text.replace("\n", "\n" + " " * (width + 2)))
    if runs:
        _show_table(runs)


def list_exemplars(table: Any) -> list[tuple[int, Any]]:
    """The size and exemplar of each cluster in a `ResultTable`, if they are few enough to read."""
    import numpy as np

    from sparseap.io.output import is_exemplar

    sizes = Counter[int]()
    names: dict[int, Any] = {}
    for page in table.pages() if table.about["summary"]["clusters"] <= _MOST_LISTED else ():
        labels = np.asarray(page["cluster"])
        sizes.update(dict(zip(*np.unique(labels, return_counts=True), strict=True)))
        names |= {labels[row]: page["id"][row] for row in np.flatnonzero(is_exemplar(page))}
    return [(sizes[cluster], names[cluster]) for cluster in sorted(names)]


def show_exemplars(clusters: list[tuple[int, Any]]) -> None:
    if clusters:
        click.echo("\n   points  exemplar")
    for size, name in clusters:
        click.echo(f"{size:9,}  {printable(str(name))}")


def _in_shell_words(summary: dict[str, Any]) -> dict[str, Any]:
    """Jobs and results keep their messages in Python's words, whoever started them."""
    messages: dict[str, Any] = {
        key: for_shell(summary[key]) for key in ("message", "error") if summary.get(key)
    }
    if "warnings" in summary:
        messages["warnings"] = [for_shell(warning) for warning in summary["warnings"]]
    return summary | messages


def _show_table(rows: list[dict[str, Any]]) -> None:
    columns = [
        [key.replace("_", " "), *(_readable(key, row[key]) for row in rows)] for key in rows[0]
    ]
    padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
    click.echo("".join(f"\n{'  '.join(line)}".rstrip() for line in zip(*padded, strict=True)))


def _gap(gap: float, summary: dict[str, Any]) -> str:
    scope = SCOPES[summary.get("bound_scope", "all pairs")]
    if not scope.has_all_pairs:
        proven = f"within {percent(gap)} of the best" if gap else "none"
        return f"{proven} on the stored edges{scope.proviso}; the pairs left out may allow better"
    proven = f"within {percent(gap)} of the best possible" if gap else "none: this is the optimum"
    return proven + scope.proviso


def _level(preference: float, clusters: int) -> str:
    return f"{as_flag('preference', preference)} for about {counted(clusters, 'cluster')}"


def _readable(key: str, value: Any) -> str:
    from rich import filesize

    if value is None or (key == "plateau" and not value):
        return ""
    if key == "shared":
        return _SHARED[value]
    if key in _REMARKS:
        return f"{value:,.10g}: {_REMARKS[key]}"
    if key == "preference":  # To be typed again.
        return short(value)
    if key == "other_levels":
        return "\n".join(_level(**level) for level in value)
    if key == "coverage":
        return f"{value:.2%}"
    if key.endswith("_bytes"):
        return filesize.decimal(value)
    if key == "selected":
        return ", ".join(map(str, value[:_MOST_LISTED])) + ", ..." * (len(value) > _MOST_LISTED)
    if isinstance(value, dict):
        return spelled(value) or "the defaults"
    if isinstance(value, list):
        return "; ".join(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2f}" if key == "seconds" else f"{value:,.10g}"
    return f"{value:,}" if isinstance(value, int) else str(value)

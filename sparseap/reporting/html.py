"""The templates beside this file, filled in. They escape all that is not marked as safe."""

import re
from typing import Any

import jinja2
from markupsafe import Markup, escape

from sparseap.labelling import Labelling
from sparseap.reporting.digest import digest_of
from sparseap.reporting.listing import STRAYS
from sparseap.reporting.source import Run, as_source
from sparseap.reporting.verdict import judge
from sparseap.wording import for_caller, printable, spelled

_FIGURES = [
    "points",
    "edges",
    "clusters",
    "preference",
    "net_similarity",
    "data_similarity",
    "upper_bound",
    "iterations",
    "damping",
]
_NOTEBOOK_ROWS = 10


def render(template: str, run: Run, **more: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sparseap", "reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "coded": _coded, "printable": printable}
    measure = run.measure
    environment.filters["measured"] = lambda value: _number(measure.sign * value) + measure.unit
    given = {
        "run": run,
        "figures": _figures(run),
        "options": spelled(run.options),
        "strays": STRAYS,
    }
    return environment.get_template(template).render(given | more)


def for_notebook(result: Labelling) -> str:
    digest = digest_of(as_source(result), _NOTEBOOK_ROWS)
    run = digest.census.run
    return render("notebook.html", run, verdict=judge(run), rows=digest.rows)


def _figures(run: Run) -> dict[str, str]:
    summary = run.summary
    known = {name: value for name in _FIGURES if (value := summary.get(name)) is not None}
    figures = {name.replace("_", " "): _number(value, 7) for name, value in known.items()}
    name, sign, unit = run.measure
    if run.measure.is_distance and (members := summary["points"] - summary["clusters"]):
        del figures["data similarity"]
        total = sign * summary["data_similarity"]
        figures[f"total {name}"] = _number(total, 7) + unit
        if "point_weights" not in run.options:  # Their sum is not known here.
            figures[f"mean {name}"] = _number(total / members) + unit
    return figures


def _number(value: float, digits: int = 4) -> str:
    """Whole units are never rounded away."""
    text = (
        f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"
    )
    return text.replace("-", "\N{MINUS SIGN}")


def _coded(sentence: str) -> Markup:
    escaped = str(escape(for_caller(sentence)))
    return Markup(re.sub("`(.*?)`", r"<code>\1</code>", escaped))

"""How a run went and what to try next, in words, and the templates beside this file filled in.

Options stand between backticks. The templates escape all that is not marked as safe.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup, escape

from sparseap.engine.checks import NEARLY_ALL
from sparseap.engine.stopping import DAMPINGS, window
from sparseap.reporting.statistics import STRAYS, Statistics, with_details
from sparseap.result import Result, table_of
from sparseap.wording import (
    BY_ANSWER,
    SCOPES,
    Scope,
    counted,
    for_caller,
    percent,
    printable,
    short,
    spelled,
)

_FIGURES = [
    "clusters",
    "communities",
    "points",
    "total_weight",
    "total_demand",
    "edges",
    "preference",
    "net_similarity",
    "data_similarity",
    "upper_bound",
]
_NOTEBOOK_ROWS = 10

_CLOSE = 1e-3
"""With a gap this small, a search is not worth suggesting."""
_FEW = 0.01


def render(template: str, run: Statistics, **more: Any) -> str:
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
        "mean_name": _mean_name(run),
        "is_weighted": "total_weight" in run.summary,
    }
    return environment.get_template(template).render(given | more)


def for_notebook(result: Result) -> str:
    run = with_details(table_of(result), _NOTEBOOK_ROWS)
    return render("notebook.html", run, verdict=judge(run), rows=run.rows)


def _figures(run: Statistics) -> dict[str, str]:
    summary = run.summary
    known = {name: value for name in _FIGURES if (value := summary.get(name)) is not None}
    figures = {name.replace("_", " "): _number(value, 7) for name, value in known.items()}
    name, sign, unit = run.measure
    if run.measure.is_distance and summary["points"] > summary["clusters"]:
        del figures["data similarity"]
        total = _number(sign * summary["data_similarity"], 7)
        if "point_weights" in run.options:
            figures[f"total of weight \N{MULTIPLICATION SIGN} {name}"] = total
        else:
            figures[f"total {name}"] = total + unit
        # Earlier releases did not keep the weights.
        if run.mean is not None and (
            "total_weight" in summary or "point_weights" not in run.options
        ):
            figures[_mean_name(run)] = _number(sign * run.mean) + unit
    return figures


def _mean_name(run: Statistics) -> str:
    return f"{'weighted ' * ('total_weight' in run.summary)}mean {run.measure.name}"


def _number(value: float, digits: int = 4) -> str:
    """Whole units are never rounded away."""
    text = (
        f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"
    )
    return text.replace("-", "\N{MINUS SIGN}")


def _coded(sentence: str) -> Markup:
    escaped = str(escape(for_caller(sentence)))
    return Markup(re.sub("`(.*?)`", r"<code>\1</code>", escaped))


class Assessment(NamedTuple):
    mood: str
    """good, doubtful or neutral"""
    headline: str
    findings: list[str]
    steps: list[str]
    course: Sequence[str] = ()
    """How the iterations went, if they gave no cause for doubt."""


def judge(run: Statistics, plateaus: list[int] | None = None) -> Assessment:
    """`plateaus` has the number of clusters on each of a sweep's."""
    summary = run.summary
    options = run.options
    headline = f"{counted(summary['points'], 'point')} in {counted(summary['clusters'], 'cluster')}"
    findings, steps = [], []
    alone = run.sizes.singletons
    if is_fragmented := alone >= NEARLY_ALL * summary["points"] > 1:
        findings.append(f"Nearly every point is alone: {alone:,} are clusters by themselves.")
        limits = [name for name in ("min_similarity", "max_distance") if name in options]
        remedies = [f"Loosen `{name}`." for name in limits]
        steps += remedies or ["Lower `preference`, or give each point more edges."]
    if "converged" not in summary:
        findings.append("This file does not say whether the run converged.")
        steps.append("Save the next result as `.parquet`, which also keeps how the run went.")
        return Assessment("neutral", headline, findings, steps + _sweep_advice(summary, plateaus))
    if "chosen_as" in summary:
        findings.append(f"The preference was chosen from the data: {summary['chosen_as']}.")
    after = f"after {counted(summary['iterations'], 'iteration')}"
    if not summary["iterations"]:
        mood = "neutral"
        course = ["Refined from a start, with no messages passed."]
    elif summary["converged"]:
        mood = "good"
        course = [f"Converged {after}."]
        if summary["stopped_by"] == BY_ANSWER:
            course.append("Some exemplars still changed, but the answer had stopped improving.")
    else:
        mood = "doubtful"
        finding, step = _diagnose(run)
        course = []
        findings += [f"Not converged {after}.", finding, "The clustering is valid all the same."]
        steps.append(step)
    if run.warnings:
        headline = f"{headline}, with {counted(len(run.warnings), 'warning')}"
    mood = "doubtful" if run.warnings or is_fragmented else mood
    findings += _proof(summary)
    steps += [
        f"`preference={short(level['preference'])}` gives about "
        f"{counted(level['clusters'], 'cluster')}."
        for level in summary.get("other_levels", ())
    ]

    if plateaus is not None:
        steps += _sweep_advice(summary, plateaus)
    elif options["n_clusters"] is None and summary["points"] > 1 and "chosen_as" not in summary:
        steps.append(_other_counts(summary))
    gap = summary.get("gap")
    has_members = summary["clusters"] < summary["points"]
    if has_members and options["refine"] in ("none", "medoids") and (gap is None or gap > _CLOSE):
        steps.append('`refine="search"` often finds a higher net similarity.')
    if has_members and "upper_bound" not in summary:
        steps.append("`bound=True` proves how much better any result could be.")
    return Assessment(mood, headline, findings, steps, course)


def _other_counts(summary: dict[str, Any]) -> str:
    if "preference" not in summary:
        return (
            "For more or fewer clusters give `n_clusters`, which keeps the points' own preferences."
        )
    ways = {
        "raise it for more": summary["clusters"] < summary["points"],
        "lower it for fewer, as far as the edges allow": summary["clusters"] > 1,
    }
    open_ways = ", or ".join(way for way, is_open in ways.items() if is_open)
    return (
        f"`preference` sets the number of clusters: {open_ways}. `sparseap.sweep()` shows "
        "the range, and `n_clusters` asks for an exact number."
    )


def _proof(summary: dict[str, Any]) -> list[str]:
    if "upper_bound" not in summary:
        return []
    scope = SCOPES[summary["bound_scope"]]
    proviso = "That holds only among the clusterings that have the kept exemplars."
    relaxed = (
        "The bound leaves the constraints out, so the best that meets them may be much nearer."
    )
    is_loose = (
        scope.counts_constraints is False and summary["gap"] and "fewest_possible" not in summary
    )
    return _proven(summary, scope) + [proviso] * scope.has_kept + [relaxed] * bool(is_loose)


def _proven(summary: dict[str, Any], scope: Scope) -> list[str]:
    if (floor := summary.get("fewest_possible")) is not None:
        return [f"It is proven that no clustering has fewer than {counted(floor, 'cluster')}."]
    gap = summary["gap"]
    is_closed = summary["upper_bound"] == summary["net_similarity"]
    most = f"{summary['upper_bound']:,.6g}"
    if not scope.has_all_pairs:
        beyond = f"reach no more than {most}" if gap is None else f"gain {percent(gap)} at most"
        room = "gain nothing" if is_closed else beyond
        return [
            f"On the stored edges, another clustering can {room}.",
            "The bound does not cover the pairs that were left out, which may allow better.",
        ]
    if is_closed:
        return ["This is proven to be the optimum."]
    if gap is None:
        return [f"No clustering has a net similarity above {most}."]
    return [f"It is proven to be within {percent(gap)} of the best possible."]


def _diagnose(run: Statistics) -> tuple[str, str]:
    """Why it did not converge, and the likeliest remedy."""
    changes = run.history["changes"]
    damping = run.summary["damping"]
    needed = window(run.options["convergence_iter"], damping, run.options["max_iter"])
    longer = f"Let it go on, with `max_iter={max(2 * len(changes), 10 * needed)}`."
    if len(changes) < 2 * needed:
        return f"It was cut short: the exemplars must hold for {needed:,} iterations.", longer
    if not run.history["clusters"][-1]:
        return "No exemplar had emerged.", "Raise `preference`, or ask for some `n_clusters`."
    recent = int(changes[-needed:].sum())
    earlier = changes[-2 * needed : -needed].sum()
    moved = f"{counted(recent, 'change')} in the last {counted(needed, 'iteration')}"
    if 0 < recent <= _FEW * run.summary["points"] and (run.options["tol"] or 0) < _FEW:
        step = f"A few may flip for ever: `tol={_FEW}` accepts that, and stops sooner."
        return f"Only a few exemplars were still flipping, with {moved}.", step
    if 2 * recent <= earlier or recent < 10:
        return f"The exemplars were still settling, with {moved}.", longer
    step = "More iterations are unlikely to help: a higher `tol` accepts some flipping."
    if damping < DAMPINGS[-1]:
        step = f"Calm them with `damping={max(DAMPINGS[0], (1 + damping) / 2):.6g}`."
    return f"The exemplars were swinging to and fro, with {moved}.", step


def _sweep_advice(summary: dict[str, Any], plateaus: list[int] | None) -> list[str]:
    if plateaus is None:
        return []
    if not plateaus:
        return ["The sweep has no plateau, so no number of clusters stands out: choose by need."]
    distances = [abs(np.log(clusters / summary["clusters"])) for clusters in plateaus]
    clusters = plateaus[int(np.argmin(distances))]
    if min(distances) <= 0.02:
        return ["Keep this number of clusters: it lies on a plateau of the sweep."]
    return [
        "The sweep shows no plateau at this number of clusters, though it may step over a short "
        f"one. The nearest has {clusters:,}: to compare, try `n_clusters={clusters}`."
    ]

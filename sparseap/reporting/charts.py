"""The charts, drawn on matplotlib's axes, and the page that has them all inside."""

import base64
import hashlib
import importlib.resources
import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparseap import __version__
from sparseap.api.sweeps import SweepCurve
from sparseap.arrays import Array, Float64, count
from sparseap.errors import SparseapError
from sparseap.reporting.coordinates import Plane
from sparseap.reporting.html import judge, render
from sparseap.reporting.statistics import BINS, ClusterSizes, Histogram, Measure, Row, Statistics
from sparseap.result import exemplars_of

try:
    import matplotlib
    from matplotlib import font_manager, style
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
except ImportError as error:
    raise SparseapError(
        "reports and plots need matplotlib: pip install matplotlib, or sparseap's extra `report`"
    ) from error

INK = "#2563a8"
ACCENT = "#c2570c"
HISTORY = {"clusters": "clusters", "changes": "points changing", "net_similarity": "net similarity"}
_MOST_LABELS = 20
_LONGEST_LABEL = 30

MOST_POINTS = 300_000
"""Of more, a sample is drawn."""


_STYLE = "default", {"svg.fonttype": "none", "svg.hashsalt": "sparseap", "font.size": 10.5}
"""Whatever the user's own settings. Text stays text, and the same result gives the same page."""
_CAPTIONS = {
    "clusters": ("Clusters by iteration", "Those that the messages chose, before refining."),
    "changes": ("Changing points", "Those that became exemplars, or ceased to be."),
    "net_similarity": ("Net similarity by iteration", "Of those exemplars, before refining."),
}


def history(ax: Axes, course: dict[str, Array], column: str) -> None:
    iteration = course["iteration"]
    values = course[column]
    ax.plot(iteration, values, color=INK, linewidth=1.2)
    for raised in np.flatnonzero(np.diff(course["damping"])):
        ax.axvline(iteration[raised], color=ACCENT, linestyle=":", linewidth=1)
        label = f" damping {course['damping'][raised + 1]:g}"
        place = ax.get_xaxis_transform()
        ax.text(
            iteration[raised], 0.03, label, transform=place, rotation=90, ha="right", color=ACCENT
        )
    _dress(ax, "iteration", HISTORY[column])
    ax.set_xlim(0, len(iteration))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    # The first swings may dwarf what is left at the end, which is what matters.
    if column == "net_similarity":
        if np.isfinite(values).any():
            low, high = np.nanquantile(values, [0.15, 1])
            room = max(high - low, abs(high) / 50) or 1
            ax.set_ylim(max(np.nanmin(values) - room / 5, low - 3 * room), high + room / 5)
        return
    if values.max() > max(20, 10 * values[-1]):
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.yaxis.set_major_formatter(_PLAIN)
    else:
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set_ylim(-0.02 * min(max(values.max(), 1), 5), 1.1 * max(values.max(), 1))


def sizes(ax: Axes, sizes: ClusterSizes) -> None:
    low = sizes.values[0]
    high = sizes.values[-1]
    _dress(ax, "points in the cluster", "clusters")
    if high > 30 * sizes.median:
        edges = np.unique(np.geomspace(low, high + 1, BINS).round())
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter=_PLAIN, minor_formatter=NullFormatter())
    else:
        step = (high - low) // BINS + 1
        edges = np.arange(low, high + step + 1, step) - 0.5
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        ax.set_xlim(0, edges[-1] + step)
    _bars(ax, np.histogram(sizes.values, edges, weights=sizes.counts)[0], edges)


def similarities(ax: Axes, histogram: Histogram | None, measure: Measure) -> None:
    label = f"{measure.name} to the exemplar{' in' * bool(measure.unit)}{measure.unit}"
    if histogram is None:
        _dress(ax, label, "members")
        ax.text(0.5, 0.5, "every point is an exemplar", ha="center", transform=ax.transAxes)
        return
    strays = "highest 1% are in the last" if measure.is_distance else "lowest 1% are in the first"
    _dress(ax, label + f"\n(the {strays} bar)" * histogram.has_strays, "members")
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    _bars(ax, histogram.counts[:: measure.sign], measure.sign * histogram.edges[:: measure.sign])


def sweep(ax: Axes, curve: SweepCurve, clusters: int | None) -> None:

    preferences = curve.preferences
    counts = curve.clusters
    x = _by_log_depth(preferences)
    for number in range(1, curve.plateau.max() + 1):
        span = x[curve.plateau == number]
        label = "plateau" if number == 1 else None
        ax.axvspan(span.min(), span.max(), color=INK, alpha=0.12, linewidth=0, label=label)
    ax.plot(x, counts, ".-", color=INK, linewidth=1.2)
    if (failed := ~curve.converged).any():
        ax.plot(x[failed], counts[failed], "x", color=ACCENT, label="not converged")
    if clusters is not None:
        ax.axhline(clusters, color="0.35", linestyle="--", linewidth=1, label="this result")
    _dress_curve(ax, x, preferences, counts)


def levels(ax: Axes, curve: dict[str, list[Any]], summary: dict[str, Any]) -> None:
    """The curve from which the preference was chosen, with that level and the next best."""
    preferences, counts = np.array(curve["preference"]), np.array(curve["clusters"])
    x = _by_log_depth(preferences)
    ax.plot(x, counts, color=INK, linewidth=1.2)
    marks = (summary["other_levels"], "next best", "white"), ([summary], "chosen", ACCENT)
    for group, label, color in marks:
        at = np.interp([-level["preference"] for level in group], -preferences, x)
        clusters = [level["clusters"] for level in group]
        ax.plot(at, clusters, "o", color=INK, markerfacecolor=color, label=label)
        for place in zip(at, clusters, strict=True):
            ax.annotate(f"{place[1]:,}", place, (-5, 5), textcoords="offset points", ha="right")
    _dress_curve(ax, x, preferences, counts)


def _by_log_depth(preferences: Float64) -> Float64:
    """They fall, and are placed by the log of their distance below the top."""
    depth = preferences[0] - preferences
    places: Float64 = -np.log(depth + (3 * depth[1] if len(depth) > 1 else 1))
    return places


def _dress_curve(ax: Axes, x: Float64, preferences: Float64, counts: Array) -> None:
    if counts.max() > 20 * counts.min():
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    _dress(ax, "preference", "clusters")
    ticks = np.unique(np.abs(x - np.linspace(x[0], x[-1], 5)[:, None]).argmin(axis=1))
    ticks = ticks[-np.diff(x[ticks], prepend=np.inf) > np.ptp(x) / 7]
    ax.set_xticks(x[ticks], list(map(_tick, preferences[ticks])))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", loc="upper left")


def points(ax: Axes, plane: Plane) -> None:
    result = plane.result
    places = plane.places
    rng = np.random.default_rng(0)
    shown = np.flatnonzero(~np.isnan(places[:, 0]))
    shown = shown if len(shown) <= MOST_POINTS else rng.choice(shown, MOST_POINTS, replace=False)
    labels = result.labels[shown]
    size = float(np.clip(45 / len(shown) ** 0.4, 0.7, 7))
    heads = places[exemplars_of(result, labels)]
    # A line across the date line would cross the whole map.
    heads[plane.is_map & (np.abs(heads - places[shown])[:, 0] > 180)] = np.nan
    palette = matplotlib.color_sequences["tab10"]
    for n, color in enumerate(palette):
        mine = labels % len(palette) == n
        ends = places[shown[mine]], heads[mine]
        lines = np.stack([*ends, np.full_like(ends[0], np.nan)], axis=1).reshape(-1, 2)
        ax.plot(*lines.T, color=color, linewidth=size / 6, alpha=0.55, zorder=1)
        ax.plot(*ends[0].T, "o", color=color, markersize=size, markeredgewidth=0)
    centres = places[exemplars_of(result, np.unique(labels))]
    size = float(np.clip(24 / len(centres) ** 0.42, 0.5, 1.6 * size + 2))
    ax.plot(*centres.T, "o", color="black", markersize=size, markeredgewidth=0)
    _dress(ax, *(name.replace("$", r"\$") for name in plane.axes))
    ax.grid(False)
    ax.set_aspect("equal" if 0.2 < proportion(plane) < 5 else "auto")


def proportion(plane: Plane) -> float:
    """Height over width."""
    width, height = np.nanmax(plane.places, axis=0) - np.nanmin(plane.places, axis=0)
    return float(height / width) if width else 1.0


def _bars(ax: Axes, counts: Array, edges: Array) -> None:
    ax.bar(edges[:-1], counts, np.diff(edges), align="edge", color=INK, edgecolor="white", lw=0.4)
    if counts.max() > 200 * np.median(counts[counts > 0]):
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.yaxis.set_major_formatter(_PLAIN)
    else:
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _dress(ax: Axes, x: str, y: str) -> None:
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.9")
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.yaxis.set_major_formatter(_PLAIN)


def _number(value: float, _: object = None) -> str:
    return f"{value + 0.0:,.9g}".replace("-", "\N{MINUS SIGN}")


def _tick(preference: float) -> str:
    if abs(preference) < 1e5:
        return _number(float(f"{preference:.3g}"))
    return re.sub(r"\+0?", "", f"{preference:.2g}").replace("-", "\N{MINUS SIGN}")


_PLAIN = FuncFormatter(_number)


class _Chart(NamedTuple):
    title: str
    caption: str
    source: str


def page(title: str, run: Statistics, curve: SweepCurve | None, plane: Plane | None) -> str:
    script = importlib.resources.files(__package__).joinpath("report.js").read_text()
    with style.context(list(_STYLE)):
        drawn = list(_charts(run, curve))
        course = [
            _Chart(*words, _svg(history, run.history, column))
            for column, words in _CAPTIONS.items()
            if np.isfinite(run.history.get(column, [])).any()
        ]
        picture = plane and _picture(plane, run.rows)
    return render(
        "report.html",
        run,
        title=title,
        verdict=judge(run, None if curve is None else _plateaus(curve)),
        charts=drawn,
        course=course,
        picture=picture,
        rows=run.rows,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
    )


def _charts(run: Statistics, curve: SweepCurve | None) -> Iterator[_Chart]:

    if run.curve:
        caption = "An estimate. Where the number holds, the data has a structure."
        yield _Chart("Choosing the preference", caption, _svg(levels, run.curve, run.summary))
    found = run.sizes
    caption = f"The median is {found.median:,.10g}, and the largest has {found.values[-1]:,}."
    if found.singletons:
        caption += f" Points that stand alone: {found.singletons:,}."
    yield _Chart("Cluster sizes", caption, _svg(sizes, found))
    side = "right" if run.measure.is_distance else "left"
    caption = f"Members on the {side} are served badly, and may be outliers."
    histogram = _svg(similarities, run.similarities, run.measure)
    yield _Chart(f"{run.measure.name.capitalize()} to the exemplar", caption, histogram)
    if curve is not None:
        caption = "A plateau, where the count holds, suggests a structure in the data."
        yield _Chart("Clusters by preference", caption, _svg(sweep, curve, run.summary["clusters"]))


def _plateaus(curve: SweepCurve) -> list[int]:
    numbers = sorted(set(curve.plateau) - {0})
    return [int(np.median(curve.clusters[curve.plateau == number])) for number in numbers]


def _svg(draw: Callable[..., None], *data: Any) -> str:
    figure = Figure((4.6, 2.8), layout="constrained")
    text = io.StringIO()
    draw(figure.subplots(), *data)
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    svg = re.sub(r"font(-family)?: [^;\"]*'[^;\"]*", _page_font, text.getvalue())
    return re.sub(r' (xmlns(:xlink)?="[^"]*"|id="[\w.]+_\d+")', "", svg[svg.index("<svg") :])


def _page_font(declaration: re.Match[str]) -> str:
    size = re.search(r"[\d.]+px", declaration[0])
    return f"font-size: {size[0]}" if size else "font-family: inherit"


def _picture(plane: Plane, rows: Sequence[Row]) -> _Chart:
    """As WebP, which stays near a megabyte even for noise."""
    figure = Figure((10, np.clip(10 * proportion(plane), 3, 6.5)))
    data = io.BytesIO()
    points(ax := figure.add_axes((0, 0, 1, 1)), plane)
    ax.set_axis_off()
    ax.margins(0.02)
    _label_exemplars(ax, plane, rows)
    figure.savefig(data, format="webp", dpi=160, pil_kwargs={"quality": 85})
    placed = count(~np.isnan(plane.places[:, 0]))
    caption = "Exemplars are black, and those of the largest clusters are named."
    caption += f" Across: {plane.axes[0][:80]}. Up: {plane.axes[1][:80]}."
    if (drawn := min(placed, MOST_POINTS)) < plane.result.points:
        caption += f" It shows {drawn:,} of the {plane.result.points:,} points."
    return _Chart(
        "", caption, f"data:image/webp;base64,{base64.b64encode(data.getvalue()).decode()}"
    )


def _label_exemplars(ax: Axes, plane: Plane, rows: Sequence[Row]) -> None:
    """The heaviest clusters go first, and no label covers another."""
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    ax.apply_aspect()
    taken: list[Any] = []
    for row in sorted(rows, key=lambda row: -row.weight)[:_MOST_LABELS]:
        [place] = plane.places[exemplars_of(plane.result, np.array([row.cluster]))]
        if np.isnan(place).any():
            continue
        is_left = place[0] < np.mean(ax.get_xlim())
        label = ax.annotate(
            _drawable_name(row.exemplar),
            place,
            (6 if is_left else -6, 0),
            textcoords="offset points",
            ha="left" if is_left else "right",
            va="center",
            bbox=box,
            parse_math=False,
        )
        if (extent := label.get_window_extent()).count_overlaps(taken):
            label.remove()
        else:
            taken.append(extent)


def _drawable_name(exemplar: str) -> str:
    """Its name, or its id if the font lacks a sign of that."""
    signs = font_manager.get_font(font_manager.findfont("sans")).get_charmap()
    texts = filter(None, exemplar.rpartition(" #")[::2])
    return next((x for x in texts if all(ord(sign) in signs for sign in x)), "")[:_LONGEST_LABEL]

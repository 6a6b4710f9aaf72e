"""The charts, drawn on matplotlib's axes."""

import numpy as np

from sparseap.api.sweep_result import SweepCurve
from sparseap.arrays import Array
from sparseap.errors import SparseapError
from sparseap.labelling import exemplars_of
from sparseap.reporting.coordinates import Plane
from sparseap.reporting.measure import Measure
from sparseap.reporting.similarities import BINS, Histogram
from sparseap.reporting.sizes import ClusterSizes

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
except ImportError as error:
    raise SparseapError(
        "reports and plots need matplotlib: pip install matplotlib, or sparseap's extra `report`"
    ) from error

INK = "#2563a8"
ACCENT = "#c2570c"
HISTORY = {"clusters": "clusters", "changes": "points changing", "net_similarity": "net similarity"}
MOST_POINTS = 300_000
"""Of more, a sample is drawn."""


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
    """Preferences are placed by the log of their distance below the top, as a sweep takes them."""
    preferences = curve.preferences
    counts = curve.clusters
    depth = preferences[0] - preferences
    x = -np.log(depth + (3 * depth[1] if len(depth) > 1 else 1))
    for number in range(1, curve.plateau.max() + 1):
        span = x[curve.plateau == number]
        label = "plateau" if number == 1 else None
        ax.axvspan(span.min(), span.max(), color=INK, alpha=0.12, linewidth=0, label=label)
    ax.plot(x, counts, ".-", color=INK, linewidth=1.2)
    if (failed := ~curve.converged).any():
        ax.plot(x[failed], counts[failed], "x", color=ACCENT, label="not converged")
    if clusters is not None:
        ax.axhline(clusters, color="0.35", linestyle="--", linewidth=1, label="this result")
    if counts.max() > 20 * counts.min():
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    _dress(ax, "preference", "clusters")
    ticks = np.unique(np.abs(x - np.linspace(x[0], x[-1], 5)[:, None]).argmin(axis=1))
    ticks = ticks[-np.diff(x[ticks], prepend=np.inf) > np.ptp(x) / 7]
    ax.set_xticks(x[ticks], [_number(float(f"{p:.3g}")) for p in preferences[ticks]])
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


_PLAIN = FuncFormatter(_number)

"""The report: one page, with all that it needs inside."""

import base64
import hashlib
import importlib.resources
import io
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sparseap import __version__
from sparseap.api.sweep_result import SweepCurve
from sparseap.arrays import count
from sparseap.reporting import charts
from sparseap.reporting.coordinates import Plane
from sparseap.reporting.digest import Digest
from sparseap.reporting.html import render
from sparseap.reporting.verdict import judge

# After `charts`, which explains it if matplotlib is missing.
from matplotlib import style  # isort: skip
from matplotlib.figure import Figure  # isort: skip

_STYLE = "default", {"svg.fonttype": "none", "svg.hashsalt": "sparseap", "font.size": 10.5}
"""Whatever the user's own settings. Text stays text, and the same result gives the same page."""
_HISTORY = {
    "clusters": ("Clusters by iteration", "Those that the messages chose, before refining."),
    "changes": ("Changing points", "Those that became exemplars, or ceased to be."),
    "net_similarity": ("Net similarity by iteration", "Of those exemplars, before refining."),
}


class _Chart(NamedTuple):
    title: str
    caption: str
    source: str


def page(title: str, digest: Digest, curve: SweepCurve | None, plane: Plane | None) -> str:
    run = digest.census.run
    script = importlib.resources.files(__package__).joinpath("report.js").read_text()
    with style.context(list(_STYLE)):
        drawn = list(_charts(digest, curve))
        picture = plane and _picture(plane)
    return render(
        "report.html",
        run,
        title=title,
        verdict=judge(run, None if curve is None else _plateaus(curve)),
        charts=drawn,
        picture=picture,
        rows=digest.rows,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
    )


def _charts(digest: Digest, curve: SweepCurve | None) -> Iterator[_Chart]:
    census = digest.census
    run = census.run
    for column, words in _HISTORY.items():
        if np.isfinite(run.history.get(column, [])).any():
            yield _Chart(*words, _svg(charts.history, run.history, column))
    sizes = census.sizes
    caption = f"The median is {sizes.median:,.10g}, and the largest has {sizes.values[-1]:,}."
    if sizes.singletons:
        caption += f" Points that stand alone: {sizes.singletons:,}."
    yield _Chart("Cluster sizes", caption, _svg(charts.sizes, sizes))
    side = "right" if run.measure.is_distance else "left"
    caption = f"Members on the {side} are served badly, and may be outliers."
    histogram = _svg(charts.similarities, digest.similarities, run.measure)
    yield _Chart(f"{run.measure.name.capitalize()} to the exemplar", caption, histogram)
    if curve is not None:
        caption = "A plateau, where the count holds, suggests a structure in the data."
        yield _Chart("Clusters by preference", caption, _svg(charts.sweep, curve, census.clusters))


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


def _picture(plane: Plane) -> _Chart:
    """As WebP, which stays near a megabyte even for noise."""
    figure = Figure((10, np.clip(10 * charts.proportion(plane), 3, 6.5)))
    data = io.BytesIO()
    charts.points(ax := figure.add_axes((0, 0, 1, 1)), plane)
    ax.set_axis_off()
    ax.margins(0.02)
    figure.savefig(data, format="webp", dpi=160, pil_kwargs={"quality": 85})
    placed = count(~np.isnan(plane.places[:, 0]))
    caption = f"Exemplars are black. Across: {plane.axes[0][:80]}. Up: {plane.axes[1][:80]}."
    if (drawn := min(placed, charts.MOST_POINTS)) < plane.result.points:
        caption += f" It shows {drawn:,} of the {plane.result.points:,} points."
    return _Chart(
        "", caption, f"data:image/webp;base64,{base64.b64encode(data.getvalue()).decode()}"
    )

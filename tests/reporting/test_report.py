"""The report and the plots. The page is opened in a real browser."""

import dataclasses
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import sparseap
from tests.graphs import blobs, from_points, to_table
from tests.paths import SAMPLES

ATTACK = "<script>alert(1)</script>"
POINTS = np.array([[0, 0], [20, 0], [0, 20]])[np.arange(30) % 3] + np.random.default_rng(0).normal(
    size=(30, 2)
)
IDS = [ATTACK, '"><img src=x onerror=alert(2)>', "a\u202eb", "x" * 5000, "{{ 1 }}"]
IDS += [f"p{n}" for n in range(5, 30)]


@pytest.fixture(scope="module")
def result():
    return sparseap.cluster(to_table(from_points(POINTS), IDS), record_similarity=True, bound=True)


@pytest.fixture
def words(tmp_path):
    """Of the report on a result."""

    def write(result, **options):
        sparseap.report(result, tmp_path / "report.html", **options)
        return re.sub(r"</?code>", "`", (tmp_path / "report.html").read_text())

    return write


@pytest.fixture
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on the PATH; on Debian: apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic"]
        )


def test_the_page_works_in_a_browser(browser, result, command):
    result.save("result.parquet")
    sparseap.sweep(from_points(POINTS), steps=12).save("sweep.csv")
    pd.DataFrame({"id": IDS, "x": POINTS[:, 0], "y": POINTS[:, 1]}).to_csv("xy.csv", index=False)
    line = "report", "result.parquet", "--sweep", "sweep.csv", "--coordinates", "xy.csv"
    assert command(*line, "-o", "page.html") == (0, "wrote page.html\n", "")

    page, events, address = browser.new_page(), [], Path("page.html").resolve().as_uri()
    for event in "console", "pageerror", "dialog":
        page.on(event, lambda what: events.append(what))
    page.on("request", lambda request: events.append(request.url))
    page.goto(address)
    assert page.locator("svg").count() == 7
    assert page.locator("img").evaluate("image => image.naturalWidth") > 1000
    assert page.locator(".verdict h2").inner_text() == "30 points in 3 clusters"
    assert "lies on a plateau" in page.locator(".verdict").inner_text()
    shown = page.locator("bdi").all_text_contents()
    assert set(shown) == {*IDS[:2], "a\\u202eb", "x" * 159 + "\N{HORIZONTAL ELLIPSIS}", *IDS[4:]}

    rows = page.locator("tbody tr:visible")
    for width in 1200, 360:
        page.set_viewport_size({"width": width, "height": 800})
        for text, expected in ("no such id", 0), ("", 3), (ATTACK.upper(), 1):
            page.get_by_role("searchbox").fill(text)
            assert rows.count() == expected
        assert ATTACK in rows.inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") == width
    assert events == [address]


def test_the_table_has_the_least_typical_members(words):
    result = sparseap.cluster(blobs(40))
    frame = result.to_pandas().query("id != exemplar").sort_values("similarity")
    rows = [re.findall(r"<bdi>(\d+)", row) for row in words(result).split("<tr><td>")[1:]]
    expected = [[name, *group["id"]] for name, group in frame.groupby("exemplar")]
    assert [list(map(int, row)) for row in rows] == sorted(expected, key=len, reverse=True)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize(
    ("graph", "options", "expected"),
    [
        (blobs(), {}, ["Converged after", "`refine=&#34;search&#34;`", "`bound=True`"]),
        (blobs(), {"max_iter": 20}, ["Not converged after 20", "`max_iter=1000`"]),
        (blobs(), {"damping": 0.1, "preference": -1e4}, ["swinging", "`damping=0.9`"]),
        (blobs(), {"bound": True, "refine": "exact"}, ["proven to be the optimum"]),
        (blobs(), {"bound": True, "n_clusters": 9}, ["proven to be within"]),
        (blobs(), {"preference": 1}, ["with 1 warning", "above every", "Nearly every point is"]),
        (blobs(), {}, ["the most stable number", "gives about", "next best", "chosen"]),
        (blobs(), {"preference": -40 - np.arange(90)}, ["keeps the points&#39; own preferences"]),
        (blobs(), {"preference": -1e6}, ["raise it for more. "]),
        (blobs(), {"init": [0, 1]}, ["no messages passed"]),
        (np.zeros((1, 1)), {"preference": np.inf}, ["1 point in 1 cluster"]),
    ],
)
def test_the_verdict(graph, options, expected, words):
    page = words(sparseap.cluster(graph, **options))
    assert [phrase for phrase in expected if phrase not in page] == []


def test_a_result_in_text_gives_what_it_can(result, words, tmp_path):
    result.save(tmp_path / "result.tsv")
    page = words(tmp_path / "result.tsv")
    assert "does not say whether the run converged" in page
    assert re.split("</?tbody>", page)[1] == re.split("</?tbody>", words(result))[1]


def test_the_page_is_small_whatever_the_result(result, words):
    n, rng = 400_000, np.random.default_rng(0)
    large = dataclasses.replace(
        result,
        ids=np.array([f"{i:&>200}" for i in range(n)], object),
        labels=np.arange(n) // 10,
        exemplars=np.arange(0, n, 10),
        similarities=-rng.random(n),
        margins=None,
    )
    places = rng.random((n // 10, 2)).repeat(10, axis=0) + rng.normal(0, 0.003, (n, 2))
    page = words(large, coordinates=places * [1, 0.65])
    assert "300,000 of the 400,000 points" in page
    assert len(page.encode()) < 4e6


def new_axes():
    return Figure().subplots()


def test_the_plots_show_the_result(result):
    for column in "clusters", "changes", "net_similarity":
        [line] = sparseap.plot.history(result, column, ax=new_axes()).lines
        np.testing.assert_array_equal(line.get_ydata(), result.history[column])
    for plot, total in (sparseap.plot.sizes, 3), (sparseap.plot.similarities, 27):
        assert sum(bar.get_height() for bar in plot(result, ax=new_axes()).patches) == total
    sweep = sparseap.sweep(from_points(POINTS), steps=12)
    ax = sparseap.plot.sweep(sweep, ax=new_axes())
    assert ax.lines[0].get_ydata().tolist() == sweep.clusters.tolist()
    assert len(ax.patches) == sweep.plateau.max() > 0


@pytest.mark.parametrize("form", ["array", "table", "shuffled", "store", "map"])
@pytest.mark.filterwarnings("ignore:the points are sorted by id")
def test_points_are_joined_to_their_exemplars(form, result, tmp_path):
    places = POINTS[[IDS.index(name) for name in result.ids]]
    given = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "id": result.ids})
    given = {"array": places, "table": given[["x", "y"]]}.get(form, given[::-1])
    if form == "map":
        given = given.assign(height=1).rename(columns={"x": "Longitude", "y": "Latitude"})
    if form == "store":
        sparseap.graph.points(given, given := tmp_path / "store")
    lines = sparseap.plot.points(result, given, ax=new_axes()).lines
    drawn = np.concatenate([each.get_xydata() for each in lines if each.get_linestyle() == "-"])
    expected = np.hstack([places, places[result.exemplars[result.labels]]])
    assert sorted(drawn.reshape(-1, 6)[:, :4].tolist()) == sorted(expected.tolist())


def test_rows_numbered_from_one_and_missing_ones():
    result, table = sparseap.cluster(from_points(POINTS)), pd.DataFrame(POINTS, columns=["x", "y"])
    given = POINTS, table.assign(id=range(1, 31))
    first, second = (sparseap.plot.points(result, each, ax=new_axes()).lines[0] for each in given)
    np.testing.assert_array_equal(first.get_xydata(), second.get_xydata())
    with pytest.warns(sparseap.SparseapWarning, match="without coordinates: 2, such as 0"):
        sparseap.plot.points(result, table.assign(id=range(30))[2:], ax=new_axes())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reslt.parquet", "did you mean result.parquet?"),
        ("result.parquet -o result.parquet", "end it in .html"),
        ("result.parquet --sweep result.parquet", "is not a sweep"),
        ("result.parquet --sweep sweep.parquet", "another graph: it has 9 points, not 30"),
        ("few.csv", "few.csv is not a result"),
        ("result.parquet --coordinates few.csv", "2 rows and no ids, but the result has 30"),
        ("result.parquet --coordinates other.csv", "none of the result's ids"),
        ("result.parquet --features x,y", "apply to the points: give --coordinates"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, result, command):
    result.save("result.parquet")
    sparseap.sweep(blobs(9), steps=2).save("sweep.parquet")
    Path("few.csv").write_text("x,y\n1,2\n3,4\n")
    Path("other.csv").write_text("id,x,y\nq,1,2\nr,3,4\n")
    status, _, err = command("report", *arguments.split())
    assert (status, err.count("\n"), Path("report.html").exists()) == (2, 1, False)
    assert message in err


def test_without_matplotlib_the_error_names_the_remedy(result, command, monkeypatch):
    result.save("result.parquet")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delattr("sparseap.reporting.charts", raising=False)
    monkeypatch.delitem(sys.modules, "sparseap.reporting.charts", raising=False)
    assert "pip install matplotlib" in command("report", "result.parquet").err


def test_a_bound_on_stored_edges_is_never_called_the_best_possible(command, words):
    rows = np.random.default_rng(0).integers(3, size=(40, 6))
    for neighbors, scope in (None, "all pairs"), (8, "stored edges"):
        sparseap.graph.categories(rows, scope, neighbors=neighbors)
        printed = command("cluster", scope, "--preference", 1, "--bound", "-o", "out.parquet").out
        assert sparseap.load("out.parquet").bound_scope == scope
        for text in printed, command("info", "out.parquet").out, words("out.parquet"):
            assert ("best possible" in text) == (neighbors is None)
            assert ("stored edges" in text) == (neighbors is not None)


def test_a_bound_of_the_first_release_claims_only_what_is_sure():
    """It was made from 21 points with 3 neighbours each."""
    assert sparseap.info(SAMPLES / "result-1-bound.parquet")["bound_scope"] == "stored edges"
    assert sparseap.load(SAMPLES / "result-1-bound.parquet").bound_scope == "stored edges"


TOWNS = "id,town,lat,lon\n9,Toledo,0,1\n3,Toledo,0,0\n5,<b>,0,2\n1,,0,90\n"
ONE_DEGREE = "111.2\N{NO-BREAK SPACE}km"


@pytest.mark.parametrize("way", ["result", "result as text", "coordinates", "array"])
def test_points_have_distances_and_names(way, command, words):
    Path("towns.csv").write_text(TOWNS)
    output = "out.csv" if way == "result as text" else "out.parquet"
    command("cluster-points", "towns.csv", "--metric", "haversine", "--clusters", 2, "-o", output)
    if way == "coordinates":
        page = words(sparseap.load(output), coordinates="towns.csv", names="Town")
    else:
        page = words(output, names=["Toledo", "Toledo", "<b>", None] if way == "array" else "town")
    assert re.findall(r"<bdi>(.*?)</bdi>", page) == ["Toledo #9", "Toledo #3", "&lt;b&gt; #5", "1"]
    if way != "result as text":
        assert f"<dt>mean distance</dt><dd>{ONE_DEGREE}</dd>" in page
        assert f"<small>({ONE_DEGREE})</small>" in page
        assert "mean similarity" not in page


def test_names_that_cannot_be_found(words, result, tmp_path):
    result.save(tmp_path / "out.parquet")
    with pytest.raises(sparseap.InputError, match="has no column 'town'; its columns are id"):
        words(tmp_path / "out.parquet", names="town")
    with pytest.raises(sparseap.InputError, match="give a table that has it"):
        words(result, names="town")
    with pytest.raises(sparseap.InputError, match="2 `names` for 30 points"):
        words(result, names=["a", "b"])


def test_weights_show_as_weights_and_the_largest_exemplars_are_named(words, monkeypatch):
    towns = pd.DataFrame(
        {"id": ["$a$", "b", "c", "d"], "latitude": [0, 1, 40, 42], "longitude": [0, 0, 30, 30]}
    )
    result = sparseap.cluster_points(towns, point_weights=[9000, 1000, 3000, 1000], n_clusters=2)
    figures = []
    monkeypatch.setattr(Figure, "savefig", _noting(Figure.savefig, figures))
    page = words(result, coordinates=towns)
    degree = 6371 * np.pi / 180
    assert f"weighted mean distance</dt><dd>{3000 * degree / 14000:.4g}\N{NO-BREAK SPACE}km" in page
    assert f'10,000</td><td class="mean">{degree / 10:.4g}\N{NO-BREAK SPACE}km' in page
    assert f"{3000 * degree:,.1f}</dd>" in page
    assert page.index("<tbody>") < page.index("Clusters by iteration")
    assert [text.get_text() for text in figures[-1].axes[0].texts] == ["$a$", "c"]


def _noting(save, figures):
    return lambda figure, *given, **options: (
        figures.append(figure),
        save(figure, *given, **options),
    )

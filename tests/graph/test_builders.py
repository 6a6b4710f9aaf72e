"""Categories, ratings, routes and sentences, and the builder that all formulas share."""

import itertools
import json
from math import log

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import sparseap
from sparseap import InputError, SparseapWarning

FRUIT = [
    ["name", "colour", "shape", "taste"],
    ["apple", "red", "round", "sweet"],
    ["cherry", "red", "round", "?"],
    ["lemon", "pale yellow", "oval", "?"],
    ["quince", "pale yellow", "round", "sweet"],
]
FRUIT_EDGES = {
    ("apple", "cherry"): 2,
    ("apple", "lemon"): 0,
    ("apple", "quince"): 2,
    ("cherry", "lemon"): 0,
    ("cherry", "quince"): 1,
    ("lemon", "quince"): 1,
}


def both_ways(edges):
    return edges | {(k, i): s for (i, k), s in edges.items()}


def lines(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


@pytest.mark.parametrize(
    "source",
    [
        lines(FRUIT).encode(),
        lines(FRUIT[1:]).encode(),
        ("Fruit\r\n\r\n" + lines(FRUIT, "; ", "\r\n")).encode("utf-16"),
        ("# Fruit\n" + lines([[f'"{cell}"' for cell in row] for row in FRUIT], "\t")).encode(),
        lines([FRUIT[0][1:], *FRUIT[1:]]).replace("?", "NA").encode(),
        pd.DataFrame(FRUIT[1:], columns=FRUIT[0]).replace("?", None),
    ],
)
def test_categories_count_the_matches(build, source):
    assert build("categories", source) == both_ways(FRUIT_EDGES)


def test_categories_of_numbers_and_of_chosen_columns(build):
    rows = [[1, 2, "x"], [1, 3, "x"], [4, 2, np.nan], [4, 2, np.nan]]
    edges = build("categories", rows)
    assert [edges[0, 1], edges[0, 2], edges[1, 2], edges[2, 3]] == [2, 1, 0, 2]
    assert build("categories", lines(rows).encode()) == edges
    assert build("categories", rows, features="2")[2, 3] == 1
    with pytest.raises(InputError, match="line 3: expected 3 fields, found 2"):
        build("categories", b"a,b,c\na,b,d\na,b\na,c,c\n")


@pytest.mark.parametrize("header", ["name,sex,smoker", "country,2019,2020", "sample,1,2"])
def test_headers_of_categories(build, header):
    rows = "\na,f,smoker\nb,m,no\nc,m,no\nd,f,smoker\n"
    assert len(build("categories", f"Details,,\n{header}{rows}".encode())) == 4 * 3


@pytest.mark.parametrize(
    "text",
    [
        b"red,small,round\nblue,big,square\nblue,big,flat\ngreen,tiny,flat\n",
        b"hue,size,smoker\nred,big,smoker\nred,big,no\nblue,big,no\n",
    ],
)
def test_a_doubtful_header_stops_the_run(build, text):
    with pytest.raises(InputError, match="`header=True` or `header=False`"):
        build("categories", text)
    assert [len(build("categories", text, header=each)) for each in (True, False)] == [6, 12]


def test_case_counts_in_codes_but_not_in_words(build):
    assert build("categories", [["red", "A", "AaBb"], ["Red", "a", "aabb"]])[0, 1] == 1


def test_lines_that_may_be_sentences(build):
    text = b"otters catch trout\ntrout avoid otters\neagles build nests\n"
    with pytest.raises(InputError, match="`lines=True`"):
        build("sentences", text)
    assert len(build("sentences", text, lines=True)) == 6


def test_neighbors_are_the_best_and_the_median_is_that_of_all_pairs(build, monkeypatch):
    monkeypatch.setattr("sparseap.graph._formula.CHUNK_WORK", 200)
    monkeypatch.setattr("sparseap.io.graph.CHUNK_WORK", 900)
    rows = np.random.default_rng(0).integers(3, size=(60, 9))
    matches = (rows[:, None] == rows).sum(axis=2) - 99 * np.eye(60)
    best = np.argsort(-matches, kind="stable")[:, :12]
    expected = {(i, k): matches[i, k] for i in range(60) for k in best[i]}
    assert build("categories", rows, neighbors=12) == expected
    assert build.summary["chunks"] > 3
    result = sparseap.cluster(build.store, preference="median")
    assert result.preference == np.median(matches[matches >= 0]) < np.median([*expected.values()])
    assert result.exemplar_features is None

    monkeypatch.setattr("sparseap.graph._formula.ALL_EDGES", 59)
    monkeypatch.setattr("sparseap.graph._formula.KEPT_EDGES", 12)
    assert build("categories", rows) == expected
    assert build.summary["links"] == "the best 12 for each point"


STARS = [
    *[(user, 1, stars) for user, stars in enumerate([5, 4, 3, 2, 1, 1])],
    *[(user, 2, stars) for user, stars in enumerate([5, 3, 3, 4, 1, 2])],
    *[(0, 10, 2), (1, 10, 4), (7, 3, 5)],
]
STAR_EDGES = both_ways(
    {(1, 2): -(1 + 4 + 1) / 6, (1, 10): -(9 + 0 + 3 * 4) / 5, (2, 10): -(9 + 1 + 3 * 4) / 5}
)


@pytest.mark.parametrize(
    "source",
    [
        lines(STARS, " ").encode(),
        lines([("Rating", "movieId", "userId"), *(row[::-1] for row in STARS)], ";").encode(),
        lines([("user", "item", "when", "stars"), *((u, i, 9, s) for u, i, s in STARS)]).encode(),
        lines([(*row, 964982703) for row in STARS], "::").encode(),
        lines([("anime_id", "user_id", "rating"), *((i, u, s) for u, i, s in STARS)]).encode(),
        pd.DataFrame(STARS, columns=["who", "what", "how"]),
    ],
)
def test_ratings_follow_the_equation(build, source):
    assert build("ratings", source) == pytest.approx(STAR_EDGES)
    assert build.points["id"].to_pylist() == [1, 2, 3, 10]


def test_ratings_options_and_a_sparse_matrix(build):
    users, items, stars = zip(*STARS, strict=True)
    matrix = scipy.sparse.coo_array((np.array(stars) - 1, (users, items)))
    assert build("ratings", matrix) == pytest.approx(STAR_EDGES)
    assert build("ratings", matrix, min_users=3, padding=6)[1, 10] == -(9 + 0 + 36) / 3
    again = lines([*STARS, (0, 10, 5)]).encode()
    assert build("ratings", again, duplicates="last")[1, 10] == pytest.approx(-12 / 5)
    with pytest.raises(InputError, match=r"\(0, 10\) appears with different .* `duplicates`"):
        build("ratings", again)


LEGS = b"airline,Origin,Dest,distance,minutes\nx,a,b,1,60\ny,a,b,1,50\nx,b,c,1,40\nx,a,c,1,200\n"
LEGS += b"x,c,d,1,0\nx,b,a,1,70\n"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"ab": 50, "ac": 90, "ad": 90, "ba": 70, "bc": 40, "bd": 40, "cd": 0}),
        (
            {"stopover": 30, "cutoff": 120},
            {"ab": 50, "ac": 120, "ba": 70, "bc": 40, "bd": 70, "cd": 0},
        ),
        (
            {"stopover": 30, "max_stops": 1},
            {"ab": 50, "ac": 120, "ad": 230, "ba": 70, "bc": 40, "bd": 70, "cd": 0},
        ),
        ({"max_stops": 0, "cutoff": 40, "symmetric": True}, {"bc": 40, "cb": 40, "cd": 0, "dc": 0}),
    ],
)
@pytest.mark.filterwarnings("ignore:no leg leaves d")
def test_routes_take_the_shortest_time(build, options, expected):
    assert build("routes", LEGS, **options) == {tuple(k): -time for k, time in expected.items()}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_routes_of_a_symmetric_matrix_take_the_quicker_way(build, form):
    times = form(np.array([[0, 5.0], [3, 0]]))
    assert build("routes", times, symmetric=True) == {(0, 1): -3, (1, 0): -3}


def test_routes_take_the_option_that_their_error_asks_for(build):
    legs = b"0.5 1.5 1\n1.5 0.5 2\n"
    with pytest.raises(InputError, match="`input_format`"):
        build("routes", legs)
    assert build("routes", legs, input_format="edges") == {("0.5", "1.5"): -1, ("1.5", "0.5"): -2}


def test_routes_find_the_time_and_name_a_dead_end(build):
    legs = b"FL_DATE,ORIGIN,DEST,DEP_TIME,AIR_TIME,distance\n2020,a,b,900,60,5\n"
    with pytest.warns(SparseapWarning, match="no leg leaves b;"):
        assert build("routes", legs + b"2020,a,c,900,9,5\n2020,c,a,900,8,5\n")["a", "b"] == -60


@pytest.mark.parametrize("max_stops", [None, 2])
def test_routes_against_every_path(build, max_stops):
    rng = np.random.default_rng(1)
    times = np.where(rng.random((7, 7)) < 0.4, rng.integers(1, 30, (7, 7)), np.inf)
    expected = {}
    for size in range(2, 8 if max_stops is None else max_stops + 3):
        for path in itertools.permutations(range(7), size):
            if (time := times[path[:-1], path[1:]].sum() + 2 * (size - 2)) <= 60:
                expected[path[0], path[-1]] = max(-time, expected.get((path[0], path[-1]), -99))
    assert build("routes", times, stopover=2, cutoff=60, max_stops=max_stops) == expected


def test_sentences_cost_their_words(build):
    """The dictionary has cluster, clusters, points, point and messages."""
    text = ["Cluster the points, all points!", "Each CLUSTER'S point.", "Messages", "So."]
    edges = build("sentences", text, cost=7)
    a, b, c, d = ids = build.points["id"].to_pylist()
    assert ids == [f"{n}: {each}" for n, each in enumerate(text, 1)]
    assert edges == pytest.approx(
        {(a, b): -3 * log(2), (b, a): -2 * log(3)}
        | {(a, k): -3 * log(5) for k in (c, d)}
        | {(b, k): -2 * log(5) for k in (c, d)}
        | {(c, k): -log(5) for k in (a, b, d)}
        | {(d, k): 0 for k in (a, b, c)}
    )
    np.testing.assert_allclose(build.points["preference"], -np.array([3, 2, 1, 0]) * log(5) - 7)


def test_prose_is_cut_into_sentences(build):
    expected = [
        "A heading",
        "Dr. Jekyll met J. Smith, e.g. in Fig. 3.",
        '"Really?" asked the café owner.',
        '"It cost 3.5 pounds!"',
        "So did I.",
        "Fine",
    ]
    body = f"{expected[0]}\r\n \r\n* * *\r\n\r\n" + "  ".join(expected[1:]).replace(
        " in ", "\r\n in "
    )
    marks = (f"*** {end} OF THE PROJECT GUTENBERG EBOOK X ***" for end in ("START", "END"))
    for text in (
        body,
        f"Head.\n{next(marks)}\n{body}\n\nEnd of Project Gutenberg's X\n\n{next(marks)}\nLicence.",
    ):
        build("sentences", text.encode("utf-16"))
        assert [name[3:] for name in build.points["id"].to_pylist()] == expected
    assert build("sentences", b"First. Still first\nsecond\n", lines=True).keys() == {
        ("1: First. Still first", "2: second"),
        ("2: second", "1: First. Still first"),
    }


def test_the_commands_show_a_summary_of_a_text(command, tmp_path):
    topics = "apples cherries lemons quinces", "engines pistons valves gears"
    text = [
        " ".join(some)
        for t in topics
        for n in (3, 4)
        for some in itertools.combinations(t.split(), n)
    ]
    (tmp_path / "text.txt").write_text("\n\n".join(text))
    built = command("graph", "sentences", "text.txt", "store", "--json")
    assert json.loads(built.out)["words"] == 8
    shown = command("cluster", "store", "--clusters", 2).out.splitlines()[-2:]
    for line, topic in zip(shown, topics, strict=True):
        size, number, sentence = line.split(maxsplit=2)
        assert (size, sentence) == ("5", text[int(number[:-1]) - 1])
        assert set(sentence.split()) <= set(topic.split())


@pytest.mark.parametrize(
    ("kind", "source", "options", "message"),
    [
        ("categories", b"", {}, "has no points"),
        ("categories", [1, 2], {}, "rows of one length"),
        ("categories", [[1]], {"neighbors": 0}, "`neighbors` must be"),
        ("ratings", b"user,item\na,b\na,c\n", {}, "a user, an item and a rating"),
        ("ratings", b"ann,1,2,3\nbob,2,5,5\n", {}, "rates two items"),
        ("ratings", b"Up,Jaws,Big,It\n1,1,2,3\n1,2,2,5\n", {}, "which column .* is the user"),
        ("ratings", b"user,item,timestamp\n1,1,20\n1,2,30\n", {}, "an item and a rating"),
        ("ratings", b"1,1,1\n1,2,1\n", {}, "all ratings .* are 1"),
        ("routes", b"from,to,departure,arrival\na,b,9,10\n", {}, "which column .* is the time"),
        ("sentences", pd.DataFrame({"review": ["Splendid"]}), {}, "a list of sentences"),
        ("sentences", b"\n", {}, "no sentences"),
        ("ratings", b"1,1,nan\n1,2,3\n", {}, "user 1 rates 1 as nan"),
        ("ratings", b"1,2,3\n1,3,good\n", {}, "line 2: .*'good', not a number"),
        ("ratings", np.eye(3), {}, "must be a file, a data frame or"),
        ("routes", b"a,b,1\nb,a,-2\n", {}, r"pair \(b, a\) is negative"),
        ("routes", LEGS, {"stopover": -1}, "`stopover` must be a number of at least 0"),
        ("routes", LEGS, {"cutoff": np.nan}, "`cutoff` must be"),
        ("sentences", b"It is so. Or not.", {}, "no word of 5 letters"),
        ("sentences", b"\0\0\1\2\3\0\0", {}, "neither text nor"),
        ("sentences", [1], {}, "a list of sentences"),
    ],
)
def test_bad_input_leaves_nothing_behind(build, tmp_path, kind, source, options, message):
    with pytest.raises(InputError, match=message):
        build(kind, source, **options)
    assert {file.name for file in tmp_path.iterdir()} <= {"input"}


def test_workers_build_what_threads_do(client, tmp_path, monkeypatch):
    monkeypatch.setattr("sparseap.io.graph.CHUNK_WORK", 3000)
    rng = np.random.default_rng(0)
    table, links = (
        rng.integers(9, size=(90, 16)),
        scipy.sparse.random_array((90, 90), density=0.2, rng=rng),
    )
    text = [" ".join(f"word{n}" for n in row) for row in table]
    inputs = {"categories": table, "images": table, "exons": table, "sentences": text}
    for kind, source in (inputs | {"routes": links, "ratings": links}).items():
        stores = tmp_path / f"{kind}-threads", tmp_path / f"{kind}-workers"
        assert getattr(sparseap.graph, kind)(source, stores[0])["chunks"] > 1
        getattr(sparseap.graph, kind)(source, stores[1], client=client)
        for part in "points", "edges":
            assert pq.read_table(stores[0] / part) == pq.read_table(stores[1] / part)

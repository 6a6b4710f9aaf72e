"""A guess that the evidence does not settle is never silent, and a clean file draws no warning."""

import io
import json

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

import sparseap
from tests.graphs import stored_edges


@pytest.fixture
def read(tmp_path):
    """The edges that lead to a later id, once they are mirrored."""

    def run(source, name="input", **options):
        if isinstance(source, str):
            (tmp_path / name).write_text(source)
            source = tmp_path / name
        options = {"symmetric": True, "overwrite": True} | options
        run.summary = sparseap.import_graph(source, tmp_path / "store", **options)
        return {(a, b): s for (a, b), s in stored_edges(tmp_path / "store").items() if a < b}

    return run


def warns(message):
    return pytest.warns(sparseap.SparseapWarning, match=message)


def as_text_and_frame(text):
    return text, pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ("gene_x,len_x,gene_y,len_y,score\na,1,b,2,5\n", {}, 5),
        ("QueryName,QueryLength,TargetName,weight\na,1,b,5\n", {}, 5),
        ("p,q,hashes,mash_dist\na,b,9,0.5\n", {"weights": "distance"}, -0.5),
        ("p,q,bits,Expected value\na,b,9,1e-5\n", {"weights": "evalue"}, 5),
        ("p,q,strength,year\na,b,0.5,2020\n", {}, 0.5),
        ("p,q,Jaccard index,shared\na,b,0.5,7\n", {}, 0.5),
    ],
)
def test_columns_by_their_words(text, options, value, read):
    for source in as_text_and_frame(text):
        assert read(source, **options) == {("a", "b"): value}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p,q,year,strength\n1,2,5,0.5\n", "could be in strength|as the ids"),
        ("from,to,weight,score\n1,2,5,0.5\n", "could be in score"),
        ("from,to,Raw distance\n1,2,5\n", '`weights="distance"`'),
        ("height,width,depth\n1,2,5\n", "cluster_points"),
    ],
)
def test_a_doubtful_choice_stands_but_is_told(text, message, read):
    for source in as_text_and_frame(text):
        with warns(message):
            assert read(source) == {(1, 2): 5}
        assert read(source, columns="1,2,3", weights="distance") == {(1, 2): -5}


def test_mash_and_fastani_need_no_header(read):
    assert read("a\tb\t97.7\t1300\t1600\n") == {("a", "b"): 97.7}
    mash = "a\tb\t0.02\t1.5e-08\t456/1000\n"
    assert read(mash, weights="distance") == {("a", "b"): -0.02}
    with warns('`weights="distance"`'):
        read(mash)


def hits(ending):
    evalues = 10.0 ** -np.arange(5, 25)
    return "".join(
        f"a\tb{n}\t90.5\t80\t2\t0\t1\t80\t3\t82\t{ending(n, e)}\n" for n, e in enumerate(evalues)
    )


def test_blast_scores_must_be_in_their_places(read):
    assert read(hits(lambda n, evalue: f"{evalue:g}\t{50 + n}"))["a", "b3"] == 53
    with pytest.raises(sparseap.InputError, match="column 12 looks like e-values"):
        read(hits(lambda n, evalue: f"{50 + n}\t{evalue:g}"))
    with warns("does not rise as the e-value falls"):
        read(hits(lambda n, evalue: f"{evalue:g}\t{100 + n * 7 % 5}\t{50 + n}"))


@pytest.mark.parametrize("extra", ["", "\t'\"'"], ids=["plain", "line by line"])
def test_a_star_is_no_subject(extra, read):
    text = "a\tb\t1e-5\nlone\t*\t-1\n".replace("\n", extra + "\n")
    assert read(text, input_format="blast", columns="1,2,3", weights="evalue") == {("a", "b"): 5}
    assert read.summary["points"] == 3
    with warns("if it marks a query with no hit"):
        read(text)


def test_queries_without_hits_anywhere_in_a_long_file(read, small_pieces):
    block = "# BLASTP 2.14.0+\n# Query: q{0} a protein\n# Database: db\n"
    found = block + "# Fields: query id, subject id, bit score\n# 1 hits found\nq{0}\tq1\t50\n"
    read("".join((found if n % 2 else block + "# 0 hits found\n").format(n) for n in range(200)))
    assert read.summary["points"] == 200


NAMES = list("abcde")
DISTANCES = np.abs(np.subtract.outer(*[np.array([0, 1, 4, 9, 11])] * 2))
PAIRS = {(NAMES[i], NAMES[k]): -DISTANCES[i, k] for i in range(5) for k in range(i + 1, 5)}
FRAME = pd.DataFrame(DISTANCES, NAMES, NAMES)


def rows(cut, gap="\t"):
    return "".join(
        gap.join([NAMES[i], *map(str, row[cut(i)])]) + "\n" for i, row in enumerate(DISTANCES)
    )


SQUARES = {
    "no header": rows(lambda i: np.s_[:]),
    "a header as a comment": "#\t" + "\t".join(NAMES) + "\n" + rows(lambda i: np.s_[:]),
    "other names above": FRAME.add_prefix("sample_").to_csv(),
    "numbers above": pd.DataFrame(DISTANCES, NAMES).to_csv(),
    "a lower triangle": rows(lambda i: np.s_[: i + 1]),
    "an upper triangle": "\t" + "\t".join(NAMES) + "\n" + rows(lambda i: np.s_[i:]),
    "an upper triangle with no header": rows(lambda i: np.s_[i:]),
    "dashes": FRAME.where(np.triu(DISTANCES) > 0).to_csv(na_rep="-"),
    "zeros below": pd.DataFrame(np.triu(DISTANCES), NAMES, NAMES).to_csv(),
    "PHYLIP, lower": "5\n" + rows(lambda i: np.s_[:i], " "),
    "PHYLIP, upper": " 5\n" + rows(lambda i: np.s_[i + 1 :]),
    "PHYLIP, wrapped": "5\n" + rows(lambda i: np.s_[:], " ").replace(" 0", "\n 0"),
    "a frame with other names": FRAME.add_prefix("X"),
    "a frame with a column of names": FRAME.reset_index(),
    "a frame with blanks": FRAME.where(np.tril(DISTANCES) > 0),
    "a frame with zeros above": pd.DataFrame(np.tril(DISTANCES), NAMES, NAMES),
    "Arrow, in another order": pa.table(FRAME[NAMES[::-1]]),
}


@pytest.mark.parametrize("form", SQUARES)
def test_square_tables(form, read):
    assert read(SQUARES[form], weights="distance") == PAIRS


def test_a_long_square_table_without_a_header(read, monkeypatch):
    monkeypatch.setattr("sparseap.readers.layout._BYTES", 1000)
    matrix = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    text = pd.DataFrame(matrix, [f"p{n:02}" for n in range(40)]).to_csv(header=False)
    assert read(text, weights="distance")["p03", "p39"] == -36


def test_a_triangle_of_zeros_is_no_set_of_perfect_matches(read, tmp_path):
    np.save(tmp_path / "lower.npy", np.tril(DISTANCES))
    for source in np.tril(DISTANCES), tmp_path / "lower.npy":
        with warns("so the other one is mirrored"):
            edges = read(source, weights="distance", symmetric=False)
        assert sorted(edges.values()) == sorted(PAIRS.values())
        with warns("which count as edges"):
            assert set(read(source, symmetric=False).values()) == {0}


def test_phylip_says_what_is_wrong(read):
    with pytest.raises(sparseap.InputError, match="line 6: expected 4 numbers, found 1"):
        read("5\n" + rows(lambda i: np.s_[: i if i < 4 else 1]), weights="distance")
    with warns('`weights="distance"`'):
        read(SQUARES["PHYLIP, lower"])
    assert read("3\na\nb\t97.5\nc\tNA\t80\n") == {("a", "b"): 97.5, ("b", "c"): 80}


def test_a_line_of_counts(read):
    assert read("3 2\n1 2 0.5\n2 3 4\n") == {(1, 2): 0.5, (2, 3): 4}
    assert read("3\n1 2 0.5\n2 3 4\n1 3 1\n3 3 0\n", header=True)[2, 3] == 4


def test_more_of_matrix_market(read, tmp_path):
    scipy.io.mmwrite(tmp_path / "m.mtx", scipy.sparse.coo_array(np.array([[0, 7], [0, 0]], "u8")))
    assert read(tmp_path / "m.mtx") == {(1, 2): 7}
    banner = "%%MatrixMarket matrix coordinate real general\n"
    assert read(banner + "2 2 1\n1 2 2.5D+01\n") == {(1, 2): 25}


EDGES = pd.DataFrame({"gene": ["a", "a", "b"], "hub": ["b", "c", "c"], "w": [0.5, 1, 2]})


@pytest.mark.parametrize("how", ["index", "two levels", "stacked", "partition", "dask"])
def test_ids_outside_the_columns_of_parquet(how, read, tmp_path):
    source = tmp_path / "edges"
    if how == "partition":
        EDGES.to_parquet(source, partition_cols=["gene"])
    elif how == "stacked":
        EDGES.set_index(["gene", "hub"]).rename_axis([None, None]).to_parquet(source)
    elif how == "dask":
        source = dask.dataframe.from_pandas(EDGES.set_index("gene"), 2)
    else:
        EDGES.set_index(["gene", "hub"][: 1 + (how != "index")]).to_parquet(source)
    with warns("no edge has its reverse"):
        assert read(source, symmetric=False) == {("a", "b"): 0.5, ("a", "c"): 1, ("b", "c"): 2}


def test_an_index_or_a_partition_that_is_no_id(read, tmp_path):
    EDGES.assign(year=[1, 1, 2]).to_parquet(tmp_path / "years", partition_cols=["year"])
    numbered = EDGES.set_axis(pd.Index([7, 9, 3], name="number"))
    assert read(tmp_path / "years")["b", "c"] == read(numbered)["b", "c"] == 2


def delta(folder, *commits):
    (folder / "_delta_log").mkdir(parents=True)
    for number, name in enumerate(["old.parquet", "new one.parquet"]):
        EDGES[number : number + 1].to_parquet(folder / name)
    for version, actions in commits:
        lines = "\n".join(map(json.dumps, actions))
        (folder / f"_delta_log/{version:020}.json").write_text(lines)
    return folder


def test_a_delta_log_is_played_through_or_refused(read, tmp_path):
    first = [{"add": {"path": "old.parquet"}}]
    added = {"path": "new%20one.parquet"}
    second = [{"add": added}, {"remove": {"path": "old.parquet"}}]
    assert read(delta(tmp_path / "a", (0, first), (1, second))) == {("a", "c"): 1}
    vector = [{"add": added | {"deletionVector": {"cardinality": 1}}}]
    for name, commits in {"cleaned up": [(7, second)], "deleted rows": [(0, vector)]}.items():
        with pytest.raises(sparseap.InputError, match="is a Delta Lake table"):
            read(delta(tmp_path / name, *commits))


def test_iceberg_is_read_only_if_all_its_files_count(read, tmp_path):
    for folder in "metadata", "data":
        (tmp_path / "table" / folder).mkdir(parents=True)
    about = {
        "current-snapshot-id": 5,
        "snapshots": [{"snapshot-id": 5, "summary": {"total-data-files": "1"}}],
    }
    (tmp_path / "table/metadata/00001-x.metadata.json").write_text(json.dumps(about))
    EDGES.to_parquet(tmp_path / "table/data/0.parquet")
    assert len(read(tmp_path / "table")) == 3
    EDGES.to_parquet(tmp_path / "table/data/1.parquet")
    with pytest.raises(sparseap.InputError, match="is an Iceberg table"):
        read(tmp_path / "table")


@pytest.mark.parametrize(
    ("one", "other"), [("200000", "2e+05"), ("5", "5.0"), ("caf\xe9", "cafe\u0301")], ids=range(3)
)
def test_one_id_in_two_spellings(one, other, read, small_pieces):
    between = "".join(f"{n} {n + 1} 1\n" for n in range(10, 900))
    assert read(f"{other} 10 1\n{between}")
    with warns("but are read as two points"):
        read(f"{other} 10 1\n{between}{one} 10 1\n")


def test_rows_that_look_like_comments(read, tmp_path):
    with pytest.raises(sparseap.InputError, match=r"has no edges; .* `comments=False`"):
        read("#ai #ml 0.9\n")
    (tmp_path / "words").write_text("the 0 0\n# 1 1\ncat 5 5\n")
    with warns("'# 1 1' is taken for a comment"):
        assert sparseap.cluster_points(tmp_path / "words", n_clusters=1).points == 2


def test_the_best_of_a_repeated_pair(read):
    text = "a b 1e-9\na b 0.1\n"
    assert read(text, weights="evalue", duplicates="best") == {("a", "b"): 9}
    assert read(text, weights="distance", duplicates="best") == {("a", "b"): -1e-9}
    assert read(text, weights="distance", duplicates="worst") == {("a", "b"): -0.1}
    for rule in "min", "max":
        with pytest.raises(sparseap.InputError, match='`duplicates="best"` to keep the smallest'):
            read(text, weights="distance", duplicates=rule)


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
@pytest.mark.parametrize("width", [2, 50])
def test_a_shuffled_graph_of_distances_to_neighbors(width):
    points = np.random.default_rng(0).normal(size=(600, width))
    distances = kneighbors_graph(points, 10, mode="distance")
    options = {"preference": 0.01, "max_iter": 1}
    with pytest.warns(sparseap.SparseapWarning) as heard:
        sparseap.cluster(distances, **options)
    assert "look like distances" in str(heard[0].message)
    alike = distances.copy()
    random = np.random.default_rng(0).random(alike.nnz)
    for values in 1 / (1 + distances.data), random, np.ones(alike.nnz):
        alike.data = values
        assert not [x for x in sparseap.cluster(alike, **options).warnings if "distances" in x]


@pytest.mark.parametrize("cell", ["$52,000", "1,234,567", "12.5%", "1 250 €", "<0.1"])
def test_a_column_of_formatted_numbers(cell, tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 9], "income": cell, "day": "2020-01-02", "kind": "a1"})
    frame.to_csv(tmp_path / "table.csv", index=False)
    for source in frame, tmp_path / "table.csv":
        with warns("the column income .* is not among the features"):
            sparseap.cluster_points(source, n_clusters=2)
        sparseap.cluster_points(source, n_clusters=2, features="x")


def test_lists_in_cells_are_features_if_nothing_else_is(tmp_path):
    points = np.random.default_rng(0).normal(size=(5, 30)).round(3)
    pd.DataFrame({"text": NAMES, "v": list(points)}).to_csv(tmp_path / "table.csv", index=False)
    result = sparseap.cluster_points(tmp_path / "table.csv", n_clusters=1)
    assert result.data_similarity == pytest.approx(
        -cdist(points, points, "sqeuclidean").sum(0).min()
    )


def test_a_row_of_totals_with_no_name():
    points = np.array([[1, 2], [3, 4], [5, 9], [2, 2], [7, 1], [18, 18]])
    with warns("the last row .* remove it if it is a sum"):
        sparseap.cluster_points(pd.DataFrame(points), n_clusters=2)
    sparseap.cluster_points(pd.DataFrame(points[::-1]), n_clusters=2)

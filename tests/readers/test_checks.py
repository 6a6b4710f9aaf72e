"""An input is read as it was meant, or the run stops and names the option that settles it."""

import io

import dask.dataframe
import networkx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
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


def stops(message):
    return pytest.raises(sparseap.InputError, match=message)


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
        ("from,to,Raw distance\na,b,5\n", {}, -5),
        ("from,to,Raw distance\na,b,5\n", {"weights": "similarity"}, 5),
        ("from_id,to_id,travelTime\na,b,5\n", {}, -5),
        ("p,q,E-value\na,b,1e-5\n", {}, 5),
        ("index,p,q,weight\n0,a,b,3\n", {}, 3),
        ("edge_id,source,target,year,flow\n7,a,b,2020,3\n", {}, 3),
        ("origin,destination,entry_cost,total_cost\na,b,1,9\n", {}, -9),
        ("match_weight,match_probability,name_l,name_r,id_l,id_r\n6.6,0.9,x,x,a,b\n", {}, 0.9),
        ("source,target,identity\na,b,97.5%\n", {}, 97.5),
        ("from,to,travel_time\na,b,0:05:30\n", {}, -330),
        ("from,to,inverse_distance\na,b,0.5\n", {}, 0.5),
        ("from,to,-log10(evalue)\na,b,150\n", {}, 150),
        ("OBJECTID,IN_FID,NEAR_FID,NEAR_DIST,NEAR_RANK\n1,a,b,5.5,1\n", {}, -5.5),
    ],
)
def test_columns_by_their_words(text, options, value, read):
    for source in as_text_and_frame(text):
        assert read(source, **options) == {("a", "b"): value}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p,q,shared,flow\na,b,5,0.5\n", "any of the columns shared, flow"),
        ("from,to,weight,score\na,b,5,0.5\n", "any of the columns weight, score"),
        ("from,to,distance,travel_time\na,b,5,7\n", "any of the columns distance, travel_time"),
    ],
)
def test_columns_that_compete(text, message, read):
    for source in as_text_and_frame(text):
        with stops(f"{message}: choose with `columns`"):
            read(source)
        assert read(source, columns="1,2,3", weights="distance") == {("a", "b"): -5}


def test_features_are_not_taken_for_ends(read):
    for source in as_text_and_frame("height,width,depth\n1,2,5\n"):
        with stops("cluster_points"):
            read(source)
        assert read(source, columns="1,2,3") == {(1, 2): 5}


def test_an_empty_distance_is_no_edge_and_a_negative_one_an_error(read):
    for source in as_text_and_frame("from,to,distance\na,b,2\na,c,\n"):
        assert (read(source), read.summary["points"]) == ({("a", "b"): -2}, 3)
    for source in *as_text_and_frame("from,to,distance\na,b,-1\n"), np.array([[0, -1], [2, 0]]):
        with stops("distance of the pair .* is negative"):
            read(source, weights="distance")
    assert read("from,to,distance\na,b,-2e-16\n") == {("a", "b"): 2e-16}


def test_unnamed_evalues(read):
    others = "".join(f"{a}\t{b}\t2.500E-20\n" for a, b in ["ab", "ac", "bc", "ba"])
    assert read("a\ta\t1.000E-90\nb\tb\t0\n" + others)["a", "b"] == pytest.approx(19.60206)
    with stops('`weights="evalue"` or `weights="similarity"`'):
        read(others)
    assert read(others, weights="similarity")["a", "b"] == 2.5e-20


def test_a_list_that_leads_one_way(read, tmp_path):
    path = "a b 2\nb c 3\n"
    with stops("`symmetric=True` if each holds both ways, or `symmetric=False`"):
        read(path, symmetric=None)
    for text, symmetric, n_edges in [
        (path, False, 2),
        ("a x 2\nb x 3\n", None, 2),
        ("# Directed graph: votes\n" + path, None, 2),
        ("# Undirected graph: friends\n" + path, None, 4),
        ("Source,Target,Type,Weight\na,b,Undirected,2\nb,c,Directed,3\n", None, 3),
        ("id_l,id_r,match_probability\na,b,0.2\nb,c,0.3\n", None, 4),
    ]:
        read(text, symmetric=symmetric)
        assert read.summary["edges"] == n_edges
    with stops("hardly any edge"):
        read("".join(f"{n} {n + 1} 2\n" for n in range(200)) + "1 0 2\n", symmetric=None)


@pytest.mark.parametrize(
    ("options", "is_network"),
    [
        ({}, True),
        ({"n_clusters": 2}, True),
        ({"preference": 0}, True),
        ({"preference": "median"}, False),
        ({"min_similarity": 1, "preference": 0}, False),
        ({"n_clusters": "fewest"}, False),
    ],
)
def test_a_graph_without_weights_is_a_network(options, is_network):
    graph = networkx.Graph(networkx.karate_club_graph().edges)
    edges = networkx.to_pandas_edgelist(networkx.DiGraph(graph))
    matrix = networkx.to_scipy_sparse_array(graph, range(34))
    expected = sparseap.cluster(edges, network=is_network, **options)
    for source in edges, edges.assign(weight=1), matrix:
        result = sparseap.cluster(source, **options)
        assert result.options.get("network", False) == is_network
        assert result.labels.tolist() == expected.labels.tolist()


def test_ids_declare_points_without_edges(read, tmp_path):
    (tmp_path / "ids.txt").write_text("c\nb\na\n")
    (tmp_path / "ids.csv").write_text("size,id\n1,c\n2,b\n3,a\n")
    (tmp_path / "ids.fasta").write_text(">c a protein\nMGARA\n>b\nMG\n>a\nMG\n")
    (tmp_path / "edges").write_text("a b 2\nb a 2\n")
    for ids in [*"abc"], *tmp_path.glob("ids.*"):
        result = sparseap.cluster(tmp_path / "edges", ids=ids, preference=0)
        assert (result.ids.tolist(), result.labels.tolist()) == ([*"abc"], [0, 0, 1])
    with stops("has points that `ids` lacks"):
        read(tmp_path / "edges", ids=[*"ac"])
    assert read(pd.DataFrame({"i": [1], "k": [2], "s": [3.0]}), ids=range(9)) == {(1, 2): 3}
    assert read.summary["points"] == 9
    assert read(np.array([[0, -1], [-1, 0]]), ids=[*"xy"]) == {("x", "y"): -1}


def test_mash_and_fastani_need_no_header(read):
    assert read("a\tb\t97.7\t1300\t1600\n") == {("a", "b"): 97.7}
    mash = "a\tb\t0.02\t1.5e-08\t456/1000\n"
    assert read(mash) == {("a", "b"): -0.02}


def hits(ending):
    evalues = 10.0 ** -np.arange(5, 25)
    return "".join(
        f"a\tb{n}\t90.5\t80\t2\t0\t1\t80\t3\t82\t{ending(n, e)}\n" for n, e in enumerate(evalues)
    )


def test_blast_scores_must_be_in_their_places(read):
    assert read(hits(lambda n, evalue: f"{evalue:g}\t{50 + n}"))["a", "b3"] == 53
    with pytest.raises(sparseap.InputError, match="column 12 looks like e-values"):
        read(hits(lambda n, evalue: f"{50 + n}\t{evalue:g}"))
    with stops("not the e-value and the bit score"):
        read(hits(lambda n, evalue: f"{evalue:g}\t{100 + n * 7 % 5}\t{50 + n}"))


@pytest.mark.parametrize("extra", ["", "\t'\"'"], ids=["plain", "line by line"])
def test_a_star_is_no_subject(extra, read):
    text = "a\tb\t1e-5\nlone\t*\t-1\n".replace("\n", extra + "\n")
    assert read(text, input_format="blast", columns="1,2,3", weights="evalue") == {("a", "b"): 5}
    assert read.summary["points"] == 3
    assert read(text, weights="similarity") == {("a", "b"): 1e-5}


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
    "pivoted": FRAME.where(np.triu(DISTANCES) > 0).iloc[:-1, 1:].to_csv(),
    "with totals": FRAME.assign(Total=FRAME.sum())
    .pipe(lambda x: x.T.assign(Total=x.sum()))
    .to_csv(),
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
    assert read(SQUARES[form], weights="distance", symmetric=None) == PAIRS
    assert read.summary["edges"] == 20


def test_a_long_square_table_without_a_header(read, monkeypatch):
    monkeypatch.setattr("sparseap.readers.delimited._SAMPLED_BYTES", 1000)
    matrix = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    text = pd.DataFrame(matrix, [f"p{n:02}" for n in range(40)]).to_csv(header=False)
    assert read(text, weights="distance")["p03", "p39"] == -36


@pytest.mark.parametrize("cut", [np.tril, np.triu])
def test_a_triangle_is_mirrored(cut, read, tmp_path):
    sparse = scipy.sparse.csr_array(cut(DISTANCES))
    np.save(tmp_path / "half.npy", cut(DISTANCES))
    scipy.sparse.save_npz(tmp_path / "half.npz", sparse)
    for source in cut(DISTANCES), sparse, tmp_path / "half.npy", tmp_path / "half.npz":
        edges = read(source, weights="distance", symmetric=None)
        assert (sorted(edges.values()), read.summary["edges"]) == (sorted(PAIRS.values()), 20)
    assert set(read(np.tril(DISTANCES), weights="similarity", symmetric=False).values()) == {0}


def test_phylip_says_what_is_wrong(read):
    with pytest.raises(sparseap.InputError, match="line 6: expected 4 numbers, found 1"):
        read("5\n" + rows(lambda i: np.s_[: i if i < 4 else 1]), weights="distance")
    assert read(SQUARES["PHYLIP, lower"], symmetric=None) == PAIRS
    assert read("3\na 100 91 35\nb 91 100 33\nc 35 33 100\n")["a", "c"] == 35
    assert read("3\na\nb\t97.5\nc\tNA\t80\n") == {("a", "b"): 97.5, ("b", "c"): 80}


def test_a_line_of_counts(read):
    assert read("3 2\n1 2 0.5\n2 3 4\n") == {(1, 2): 0.5, (2, 3): 4}
    assert read("3 2\n1 2 7\n2 3 4\n") == {(1, 2): 7, (2, 3): 4}
    ring = "".join(f"{n} {(n + 1) % 30}\n" for n in range(30))
    assert (len(read("30 30\n" + ring, network=False)), read.summary["points"]) == (30, 30)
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
    assert read(source, symmetric=False) == {("a", "b"): 0.5, ("a", "c"): 1, ("b", "c"): 2}


def test_an_index_or_a_partition_that_is_no_id(read, tmp_path):
    EDGES.assign(year=[1, 1, 2]).to_parquet(tmp_path / "years", partition_cols=["year"])
    numbered = EDGES.set_axis(pd.Index([7, 9, 3], name="number"))
    assert read(tmp_path / "years")["b", "c"] == read(numbered)["b", "c"] == 2


@pytest.mark.parametrize(
    ("one", "other"), [("200000", "2e+05"), ("5", "5.0"), ("caf\xe9", "cafe\u0301")], ids=range(3)
)
def test_one_id_in_two_spellings(one, other, read, small_pieces):
    between = "".join(f"{n} {n + 1} 1\n" for n in range(10, 900))
    assert read(f"{other} 10 1\n{between}")
    with stops("if they are one point, write them alike"):
        read(f"{other} 10 1\n{between}{one} 10 1\n")


def test_rows_that_look_like_comments(read, tmp_path):
    with pytest.raises(sparseap.InputError, match=r"has no edges; .* `comments=False`"):
        read("#ai #ml 0.9\n")
    (tmp_path / "words").write_text("the 0 0\n# 1 1\ncat 5 5\n")
    assert sparseap.cluster_points(tmp_path / "words", n_clusters=1).points == 3
    assert read("# version 2\na b 5\n") == {("a", "b"): 5}
    with stops("line 2: this could be a comment or a row"):
        read("a b 5\n# b 2\n")


def test_the_best_of_a_repeated_pair(read):
    text = "a b 1e-9\na b 0.1\n"
    assert read(text, weights="evalue", duplicates="best") == {("a", "b"): 9}
    assert read(text, weights="distance", duplicates="best") == {("a", "b"): -1e-9}
    assert read(text, weights="distance", duplicates="worst") == {("a", "b"): -0.1}
    for rule in "min", "max":
        with pytest.raises(sparseap.InputError, match='`duplicates="best"` to keep the smallest'):
            read(text, weights="distance", duplicates=rule)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize("width", [2, 50])
def test_a_shuffled_graph_of_distances_to_neighbors(width):
    points = np.random.default_rng(0).normal(size=(600, width))
    distances = kneighbors_graph(points, 10, mode="distance")
    options = {"preference": 0.01, "max_iter": 1}
    for source in distances, distances.sorted_indices():
        with stops("look like distances"):
            sparseap.cluster(source, **options)
    alike = distances.copy()
    random = np.random.default_rng(0).random(alike.nnz)
    for values in 1 / (1 + distances.data), random, np.ones(alike.nnz):
        alike.data = values
        assert sparseap.cluster(alike, network=False, **options).edges == 6000


def test_a_named_weight_is_never_passed_over(read):
    with stops("line 2: the weight is '5 km', not a number"):
        read("from,to,distance\na,b,5 km\n")
    frame = pd.DataFrame({"from": ["a"], "to": ["b"], "duration": pd.to_timedelta([90], "s")})
    assert read(frame) == read(frame.to_csv()) == {("a", "b"): -90}

"""Sets give the same clusters in whatever form they are kept."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import sparseap
from tests.processes import assert_same
from tests.similarity.test_sets import families

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")

BITS = families(40, 24, 7)
STRINGS = ["".join(map(str, 1 * row)) for row in BITS]
NUMBERS = [np.flatnonzero(row).tolist() for row in BITS]
WORDS = [[f"red {k}, é's" for k in each] for each in NUMBERS]
IDS = [f"m{row:02}" for row in range(len(BITS))]

COLUMNS = {
    "bit strings": STRINGS,
    "lists of bits": (1 * BITS).tolist(),
    "lists of flags": BITS.tolist(),
    "arrays of bits": list(BITS.astype(np.uint8)),
    "hexadecimal": [f"{int(each, 2):016x}" for each in STRINGS],
    "numbers": NUMBERS,
    "floats": [[float(k) if row % 3 else k for k in x] for row, x in enumerate(NUMBERS)],
    "repeats": [each + each[:1] for each in NUMBERS],
    "arrays": list(map(np.array, NUMBERS)),
    "sets": list(map(set, NUMBERS)),
    "tuples": list(map(tuple, NUMBERS)),
    "hashes": [[(k - 12) * 2**59 for k in each] for each in NUMBERS],
    "phrases": WORDS,
    "sets of phrases": list(map(set, WORDS)),
    "arrays of phrases": [np.array(each, object) for each in WORDS],
    "json": list(map(json.dumps, WORDS)),
    "postgresql": ["{" + ",".join(f"w{k}" for k in each) + "}" for each in NUMBERS],
    **{sign: [sign.join(map(str, each)) for each in NUMBERS] for sign in (" ", ",", "; ", "|")},
    "tags": ["|".join(f"tag {k}" for k in each) for each in NUMBERS],
}


def run(table, **options):
    return sparseap.cluster_points(table, metric="jaccard", n_clusters=5, **options)


@pytest.fixture(scope="module")
def expected():
    return run(BITS)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("form", ["list", "series", "frame", "csv", "tsv", "parquet"])
def test_a_column(kind, form, expected, tmp_path):
    frame = pd.DataFrame({"id": IDS, "set": COLUMNS[kind]})
    table = {"list": COLUMNS[kind], "series": frame["set"], "frame": frame}.get(form)
    if form == "list" and kind != "bit strings" and isinstance(table[0], str):
        table = np.array(table)  # A list would have paths.
    elif form == "parquet":
        frame.to_parquet(table := tmp_path / "sets.parquet")
    elif table is None:
        frame.to_csv(table := tmp_path / f"sets.{form}", sep=",\t"[form == "tsv"], index=False)
    assert np.array_equal(run(table).labels, expected.labels)


@pytest.mark.parametrize(
    "form", [np.uint8, np.float16, np.ndarray.tolist, scipy.sparse.coo_matrix, pd.DataFrame]
)
def test_a_matrix(form, expected):
    assert_same(run(form(BITS)), expected)


def test_files_of_matrices_and_of_bare_bits(expected, tmp_path):
    np.save(tmp_path / "bits.npy", BITS)
    scipy.sparse.save_npz(tmp_path / "bits.npz", scipy.sparse.csr_array(1 * BITS))
    np.savetxt(tmp_path / "bits.csv", BITS, "%d", ",")
    (tmp_path / "bits.txt").write_text("\n".join(STRINGS))
    (tmp_path / "named.txt").write_text("\n".join(["fingerprint", *STRINGS]))
    (tmp_path / "ids.txt").write_text("\n".join(map(" ".join, zip(IDS, STRINGS, strict=True))))
    for file in tmp_path.iterdir():
        assert np.array_equal(run(file).labels, expected.labels), file.name


def test_the_other_columns_are_no_features_and_the_bits_stay_text(command, expected, tmp_path):
    smiles = ["[Na+].[Cl-]", *("C" * n for n in range(1, len(BITS)))]
    columns = {"id": IDS, "smiles": smiles, "weight": np.arange(40) / 3, "fp": STRINGS}
    pd.DataFrame(columns).to_csv(tmp_path / "library.csv", index=False)
    assert (
        command(
            *[
                "cluster-points",
                "library.csv",
                "--metric",
                "tanimoto",
                "--clusters",
                "5",
                "-o",
                "out.parquet",
            ]
        ).status
        == 0
    )
    assert np.array_equal(sparseap.load(tmp_path / "out.parquet").labels, expected.labels)
    assert command(*["assign", "out.parquet", "library.csv", "-o", "new.csv"]).status == 0
    assert pd.read_csv(tmp_path / "new.csv", dtype=str)["smiles"].tolist() == smiles
    assert command(*["report", "out.parquet", "-o", "report.html"]).status == 0
    assert "Tanimoto distance" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("cells", "complaint"),
    [
        (["0110", "110", "1010"], "line 3.*3 bits"),
        (["0110"] * 300 + ["01x0"], "line 302.*not all 0 or 1"),
        (["[1, 2]", "", "[3]"], "line 3.*missing"),
        (["[1 2 ... 9]", "[3]"], "cut short"),
        (["[0, 2, 0, 1]", "[1, 0, 0, 1]"], "has a 2"),
        (["CCO", "c1ccccc1", "CCN"], "fingerprints"),
        (["It rained, and we left.", "We stayed"], "lists of words"),
        (["17", "4096", "3"], "must have bits"),
        ([str(2**64 - 1), str(2**64 - 5)], "must have bits"),
        ([f"<rdkit.ExplicitBitVect object at 0x{n}>" for n in range(3)], "bit strings"),
    ],
)
def test_what_is_no_set_is_refused(cells, complaint, tmp_path):
    frame = pd.DataFrame({"id": [f"m{n}" for n in range(len(cells))], "set": cells})
    frame.to_csv(tmp_path / "sets.csv", index=False)
    with pytest.raises(sparseap.InputError, match=complaint):
        run(tmp_path / "sets.csv")


def test_packed_bits_and_counts_are_refused():
    for table in np.packbits(BITS, axis=1), scipy.sparse.csr_array(2 * BITS), BITS * np.nan:
        with pytest.raises(sparseap.InputError, match="sets are given as bits"):
            run(table)


def test_two_columns_of_sets_leave_a_choice(expected):
    frame = pd.DataFrame({"morgan": STRINGS, "maccs": STRINGS[::-1]})
    with pytest.raises(sparseap.InputError, match="morgan, maccs"):
        run(frame)
    assert_same(run(frame, features="morgan"), expected)


def test_a_header_of_unknown_words_is_no_set(expected, tmp_path):
    pd.DataFrame({"genres": WORDS, "film": IDS}).to_csv(tmp_path / "lists.csv", index=False)
    assert np.array_equal(run(tmp_path / "lists.csv").labels, expected.labels)
    pd.DataFrame({"film": IDS, "genres": COLUMNS["tags"]}).to_csv(
        tmp_path / "tags.csv", index=False
    )
    with pytest.raises(sparseap.InputError, match="header=True"):
        run(tmp_path / "tags.csv")
    assert np.array_equal(run(tmp_path / "tags.csv", header=True).labels, expected.labels)


@pytest.mark.parametrize(
    "cells",
    [
        ["New York", "New York|Paris"],
        ["[0, 1]", "[2, 3, 4]"],
        ["[1]", "[2, 3, 4]"],
        ["10", "1 3"],
        ["red", "red wine, dry"],
        ["0" * 16, "ffd8e0c0c0e0f0f8"],
    ],
)
def test_one_new_row_is_read_as_the_earlier_ones_were(cells):
    frame = pd.DataFrame({"id": ["a", "b"], "set": cells})
    result = sparseap.cluster_points(frame, metric="jaccard", n_clusters=2)
    assigned = sparseap.assign(result, frame[:1])
    assert (assigned.labels.tolist(), assigned.similarities.tolist()) == ([0], [0])


def test_a_column_that_may_be_meant_is_not_passed_over():
    frame = pd.DataFrame({"id": IDS, "tags": COLUMNS["tags"], "in_stock": np.arange(40) % 2})
    with pytest.raises(sparseap.InputError, match="choose among"):
        run(frame)
    with pytest.raises(sparseap.InputError, match="strings of bits"):
        sparseap.cluster_points(frame.assign(tags=STRINGS))


@pytest.mark.parametrize("sets", [BITS, STRINGS, COLUMNS["sets of phrases"]], ids=range(3))
def test_kept_exemplars_are_known_by_their_rows(sets):
    earlier = run(sets[:30])
    assert set(run(sets, keep=earlier).exemplars) == set(earlier.exemplars)
    with pytest.raises(sparseap.InputError, match="no longer the same point"):
        run(sets[::-1], keep=earlier)


def test_sets_as_sites_and_in_the_estimator(expected):
    sets = [frozenset((k, k + 1) for k in each) for each in NUMBERS]
    assert np.array_equal(run(pd.DataFrame({"runs": sets})).labels, expected.labels)
    model = sparseap.AffinityPropagation(metric="jaccard", n_clusters=5).fit(sets)
    assert np.array_equal(model.labels_, expected.labels)
    assert np.array_equal(model.predict([sets[k] for k in expected.exemplars]), np.arange(5))
    sited = run(sets, sites=[sets[k] for k in expected.exemplars] + [frozenset({(-1, 0)})])
    assert sited.data_similarity == pytest.approx(expected.data_similarity)


@pytest.mark.parametrize(
    ("sets", "complaint"), [([{"a"}, None], "row 1.*missing"), ([{"a": 1}, {"a": 2}], "mappings")]
)
def test_what_is_no_set_in_python(sets, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        run(sets)

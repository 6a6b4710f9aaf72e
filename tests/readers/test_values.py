"""Values for each point reach the points that they were meant for, or are refused."""

import networkx
import numpy as np
import pandas as pd
import pytest

import sparseap
from tests.graphs import from_points, to_table

TOWNS = pd.DataFrame({"x": [0.0, 1, 2, 10, 11, 12], "people": [100, 2, 3, 4, 5, 90]})
"""The weights decide: without them the exemplars would be at 1 and 11."""
LINE = from_points(TOWNS[["x"]].to_numpy())
SHUFFLED = [4, 0, 5, 2, 1, 3]


def depots(table, weights):
    result = sparseap.cluster_points(table, point_weights=weights, n_clusters=2)
    return sorted(result.exemplar_features[:, 0])


@pytest.mark.parametrize(
    "frame",
    [
        TOWNS.iloc[SHUFFLED],
        TOWNS.set_axis(range(1, 7)),
        TOWNS.set_axis([*"fedcba"]),
        TOWNS.assign(id=range(1, 7)),
        TOWNS.assign(id=[*"fedcba"]).iloc[SHUFFLED].reset_index(drop=True),
    ],
)
def test_a_series_follows_the_index_of_its_frame(frame):
    table = frame.drop(columns="people")
    assert depots(table, frame["people"]) == [0, 12]
    assert depots(table, frame["people"].sort_values()) == [0, 12]
    assert depots(table, frame["people"].to_numpy()) == [0, 12]


def test_a_series_may_go_by_the_ids_of_a_table(tmp_path):
    frame = TOWNS.assign(id=[6, 5, 4, 3, 2, 1])
    frame[["id", "x"]].to_csv(tmp_path / "towns.csv", index=False)
    for table in frame[["id", "x"]], tmp_path / "towns.csv":
        assert depots(table, frame.set_index("id")["people"]) == [0, 12]
        assert depots(table, frame["people"]) == [0, 12]


def test_ids_that_could_be_rows():
    frame = TOWNS.assign(id=SHUFFLED)
    with pytest.raises(sparseap.InputError, match="may label rows, or hold ids"):
        depots(frame[["id", "x"]], frame["people"])
    result = sparseap.cluster_points(
        frame, features="x", point_weights=frame["people"], n_clusters=2
    )
    assert result.exemplars.tolist() == [0, 5]


@pytest.mark.parametrize("index", [SHUFFLED, range(1, 7)])
def test_an_index_that_an_array_has_lost_is_refused(index):
    frame = TOWNS.set_axis(index)
    with pytest.raises(sparseap.InputError, match=r"to_numpy\(\) to go by order"):
        depots(frame[["x"]].to_numpy(), frame["people"])
    with pytest.raises(sparseap.InputError, match="does not tell its points"):
        sparseap.cluster(LINE, preference=-frame["people"])


def test_the_numbers_of_a_series_are_the_ids_of_a_graph_or_refused():
    graph = networkx.Graph()
    graph.add_nodes_from(SHUFFLED)
    graph.add_weighted_edges_from((i, k, LINE[i, k]) for i in range(6) for k in range(i))
    result = sparseap.cluster(graph, point_weights=TOWNS["people"], n_clusters=2)
    assert sorted(result.ids[result.exemplars]) == [0, 5]
    for ids in range(1, 7), [*"fedcba"]:
        with pytest.raises(sparseap.InputError, match="does not tell its points"):
            sparseap.cluster(to_table(LINE, ids), point_weights=TOWNS["people"], n_clusters=2)


def test_a_mapping_may_name_only_some(tmp_path):
    edges = to_table(LINE, [*"abcdef"])
    result = sparseap.cluster(edges, point_weights={"a": 100, "f": 90}, n_clusters=2)
    assert result.exemplars.tolist() == [0, 5]

    median = np.median(LINE[np.isfinite(LINE)])
    expected = sparseap.cluster(edges, preference=[median, median, -1, median, median, median])
    sparseap.import_graph(edges, tmp_path / "store", preference={"c": -1})
    with pytest.warns(sparseap.SparseapWarning, match="1 that are not in the graph, such as z"):
        with_a_stranger = sparseap.cluster(edges, preference={"c": -1, "z": 0})
    for result in with_a_stranger, sparseap.cluster(tmp_path / "store"):
        assert result.similarities.tolist() == expected.similarities.tolist()
    assert sparseap.cluster(tmp_path / "store", preference={"f": 7}).similarities[
        [2, 5]
    ].tolist() == [-1, 7]


@pytest.mark.filterwarnings("ignore:.*not in the graph")
def test_a_misspelt_id_does_not_lose_its_weight():
    with pytest.raises(sparseap.InputError, match="has no weight for point a"):
        sparseap.cluster(to_table(LINE, [*"abcdef"]), point_weights=dict.fromkeys("Abcdef", 9))


@pytest.mark.filterwarnings("ignore:the points are sorted by id")
def test_a_store_that_has_sorted_its_rows_needs_ids(tmp_path):
    frame = TOWNS.assign(id=[*"fedcba"])
    sparseap.graph.points(frame, tmp_path / "store", features="x")
    with pytest.raises(sparseap.InputError, match="may follow the rows of the table"):
        sparseap.cluster(tmp_path / "store", point_weights=frame["people"].to_numpy())
    by_id = frame.set_index("id")["people"]
    result = sparseap.cluster(tmp_path / "store", point_weights=by_id, n_clusters=2)
    assert result.ids[result.exemplars].tolist() == ["a", "f"]


@pytest.mark.parametrize(
    "text",
    [
        'id,weight\n"a\nb",100\ncafe\u0301,90\n',
        ',id,people\n,"a\nb",100\n,café,90\n',
        'Weights\n\nnote;weight;id\nx;100,0;"a\nb"\ny;90,5;café\n',
    ],
)
def test_files_of_weights(text, tmp_path):
    (tmp_path / "weights.csv").write_text(text)
    table = TOWNS[["x"]].assign(id=["a\nb", *"bcde", "café"])
    assert depots(table, tmp_path / "weights.csv") == [0, 12]

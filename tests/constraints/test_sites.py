"""Only some points, or the rows of a second table, may be exemplars."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import sparseap
from tests.graphs import blobs, to_sparse
from tests.points import assert_nearest, scattered

RANDOM = np.random.default_rng(0)
TOWNS = pd.DataFrame(
    {
        "name": [f"town {i}" for i in range(40)],
        "lat": RANDOM.uniform(40, 44, 40),
        "lon": RANDOM.uniform(0, 6, 40),
        "people": RANDOM.integers(1, 100, 40),
    }
)
AIRPORTS = pd.DataFrame(
    {
        "code": ["AAA", "BBB", "CCC", "DDD", "EEE", "FFF", "FAR"],
        "longitude": [1, 1, 3, 3, 5, 5, 90],
        "latitude": [41, 43, 41, 43, 41, 43, 0],
        "opening cost": [9000, 30000, 2000, 50000, 8000, 20000, 1],
        "built": ["no", "no", "no", "yes", "no", "no", "no"],
    }
)
KM = 6371 * haversine_distances(
    np.radians(TOWNS[["lat", "lon"]]), np.radians(AIRPORTS[["latitude", "longitude"]])
)


def choices_of_airports():
    return (list(x) for k in range(1, 8) for x in itertools.combinations(range(7), k))


def test_a_planner_needs_one_command(command, tmp_path):
    TOWNS.to_csv(tmp_path / "towns.csv", index=False)
    AIRPORTS.to_csv(tmp_path / "airports.csv", index=False)
    flags = "--sites", "airports.csv", "--keep", "built", "--point-weights", "people"
    command("cluster-points", "towns.csv", *flags, "--refine", "search", "-o", "plan.csv")
    plan = pd.read_csv(tmp_path / "plan.csv")

    def cost(chosen):
        return KM[:, chosen].min(axis=1) @ TOWNS["people"] + AIRPORTS["opening cost"][chosen].sum()

    best = min((chosen for chosen in choices_of_airports() if 3 in chosen), key=cost)
    codes = AIRPORTS["code"][best].to_numpy()
    assert plan["id"].tolist() == [*TOWNS["name"], *codes]
    assert plan["exemplar"].tolist() == [*codes[KM[:, best].argmin(axis=1)], *codes]
    np.testing.assert_allclose(plan["similarity"][:40], -KM[:, best].min(axis=1))
    assert plan["lat"][40:].tolist() == AIRPORTS["latitude"][best].tolist()
    assert plan["people"][:40].tolist() == TOWNS["people"].tolist()


def test_the_sites_of_a_second_table_need_no_exemplar_within_the_limit():
    options = {"metric": "haversine", "max_distance": 170, "n_clusters": "fewest", "bound": True}
    result = sparseap.cluster_points(TOWNS, sites=AIRPORTS, **options)
    fewest = min(len(x) for x in choices_of_airports() if KM[:, x].min(axis=1).max() <= 170)
    assert result.clusters == result.fewest_possible == fewest
    assert "FAR" not in result.ids
    covers = (
        x for x in choices_of_airports() if len(x) == fewest and KM[:, x].min(axis=1).max() <= 170
    )
    costs = (KM[:, x].min(axis=1).sum() + AIRPORTS["opening cost"][x].sum() for x in covers)
    assert result.net_similarity == pytest.approx(-min(costs))
    with pytest.raises(sparseap.InputError, match=r"town .* reaches no site within `max_d"):
        sparseap.cluster_points(TOWNS, sites=AIRPORTS, **options | {"max_distance": 60})


@pytest.mark.parametrize("more", [{}, {"neighbors": 5, "far": True}, {"max_distance": 400}])
def test_a_second_table_brings_its_capacities(more, tmp_path):
    airports = AIRPORTS.iloc[:, ::-1].assign(capacity=[300, 900, 200, 500, 300, 400, 5000])
    options = {"sites": airports, "demand": "people", "metric": "haversine"}
    sparseap.cluster_points(TOWNS, **options | more).save(tmp_path / "plan.parquet")
    result = sparseap.load(tmp_path / "plan.parquet")
    loads = (
        TOWNS["people"]
        .groupby(result.ids[result.exemplars[result.labels[:40]]])
        .sum()[result.ids[40:]]
    )
    capacities = airports.set_index("code")["capacity"][loads.index]
    assert (loads <= capacities).all()
    assert result.loads[40:].tolist() == loads.tolist()
    assert result.capacities[40:].tolist() == capacities.tolist()
    assert sparseap.assign(result, TOWNS).labels.max() < result.clusters


@pytest.mark.parametrize("more", [{}, {"neighbors": 5, "far": True}, {"max_distance": 12000}])
def test_a_town_is_linked_to_a_site(more):
    links = {
        "must_link": [("town 3", "FAR")],
        "cannot_link": [("town 4", "CCC"), ("town 5", "DDD")],
    }
    options = {"sites": AIRPORTS, "features": "lat,lon", "metric": "haversine", "n_clusters": 3}
    result = sparseap.cluster_points(TOWNS, **options | links | more)
    depots = result.ids[result.exemplars[result.labels]]
    assert (depots[3], depots[4] == "CCC", depots[5] == "DDD") == ("FAR", False, False)


def test_a_table_may_give_costs_to_some_of_the_points():
    sites = pd.DataFrame({"name": ["town 1", "town 2"], "rent": [1e6, 5], "capacity": [50, 60]})
    result = sparseap.cluster_points(TOWNS, features="lat,lon", sites=sites)
    assert (result.exemplars.tolist(), result.points, result.capacities[0]) == ([2], 40, 60)


def test_sites_whose_ids_are_taken_get_a_prefix():
    result = sparseap.cluster_points(
        [[0, 0], [9, 9]], sites=[[1, 1], [5, 5], [8, 8]], keep=[1], n_clusters=2
    )
    assert result.ids[:2].tolist() == ["0", "1"]
    assert result.ids[result.exemplars[0]] == "site 1"
    assert result.data_similarity == -34


def test_every_way_to_name_sites_gives_the_same(tmp_path):
    is_site = np.arange(40) % 7 == 0
    names = TOWNS["name"][is_site]
    (tmp_path / "ids.txt").write_text("\n".join(names))
    TOWNS[["name"]].assign(site=is_site).to_csv(tmp_path / "flags.csv", index=False)
    table = TOWNS.assign(hub=np.where(is_site, "x", ""))
    ways = "hub", is_site, list(names), tmp_path / "ids.txt", tmp_path / "flags.csv", table[is_site]
    found = [
        sparseap.cluster_points(table, features="lat,lon", sites=x, n_clusters=3) for x in ways
    ]
    assert is_site[found[0].exemplars].all()
    assert all(each.labels.tolist() == found[0].labels.tolist() for each in found)


def test_a_column_has_the_costs_of_the_sites_alone():
    table = pd.DataFrame({"x": [0, 1, 2, 3], "hub": [1, 0, 1, 0], "cost": [1, None, 20, None]})
    result = sparseap.cluster_points(table, sites="hub", preference="cost")
    assert (result.exemplars.tolist(), result.net_similarity) == ([0], -15)


@pytest.mark.parametrize("options", [{}, {"n_clusters": 2}, {"preference": -1}])
def test_a_few_sites_among_many_points(options):
    points, sites = scattered(6000, 2), [17, 2500, 5999]
    result = sparseap.cluster_points(points, sites=sites, **options)
    assert set(result.exemplars) <= set(sites)
    assert_nearest(result, points)
    if "n_clusters" in options:
        costs = cdist(points, points[sites], "sqeuclidean")
        best = min(np.delete(costs, c, axis=1).min(axis=1).sum() for c in range(3))
        assert result.data_similarity == pytest.approx(-best)


def test_on_a_graph_the_preference_stays_shared():
    result = sparseap.cluster(blobs(), sites=[0, 1, 2, 3], preference=-50)
    assert (set(result.exemplars) <= {0, 1, 2, 3}, result.preference) == (True, -50)
    near = to_sparse(np.where(blobs() > -30, blobs(), -np.inf))
    with pytest.raises(sparseap.InputError, match=r"point 2 reaches no site \(as do 29 more"):
        sparseap.cluster(near, sites=[*range(0, 90, 3), *range(1, 90, 3)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": ["nowhere"]}, "names no point of the input"),
        ({"sites": AIRPORTS, "preference": 3e8}, "give minus what a site costs"),
        ({"sites": AIRPORTS, "n_clusters": 8}, "8 clusters with 7 sites"),
        ({"sites": "people"}, "must have flags"),
        ({"sites": AIRPORTS.drop(columns="latitude")}, "needs the columns lat, lon, or else"),
        ({"sites": AIRPORTS.assign(cost=5)}, "say which one is meant with `preference`"),
        ({"sites": AIRPORTS, "keep": ["town 1"]}, "town 1, which is no site"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster_points(TOWNS, features="lat,lon", **options)

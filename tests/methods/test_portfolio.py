"""Portfolios, against every subset of the options."""

import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from benchmarks.graphs import facilities
from tests.graphs import to_sparse
from tests.paths import SAMPLES

ROWS = "target,option,utility\n1,1,5\n1,10,4\n2,10,6\n2,2,7\n3,2,1\n"


def worth(utilities, costs, chosen, optional):
    best = utilities[:, list(chosen)].max(axis=1, initial=0 if optional else -np.inf)
    return best.sum() - costs[list(chosen)].sum()


@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.sampled_from(["search", "exact"]))
def test_against_every_subset(seed, optional, counted, refine):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, [13, 8])
    utilities = np.where(rng.random((n, m)) < 0.6, rng.integers(-3, 9, (n, m)), -np.inf)
    if not optional:
        utilities[np.arange(n), rng.integers(m, size=n)] = 1
    costs, size = rng.integers(-1, 9, m).astype(float), 1 + seed % m if counted else None
    options = {"cost": costs, "size": size, "optional": optional, "refine": refine, "shakes": 3}
    matrix = to_sparse(utilities) if seed % 2 else utilities
    try:
        with warnings.catch_warnings(action="ignore"):
            result = sparseap.portfolio(matrix, bound=True, max_iter=50, **options)
        assert not counted or len(result.selected) == size
    except sparseap.ConstraintError as error:
        result = error.result
        assert len(result.selected) > size

    def best(sizes):
        subsets = (each for size in sizes for each in itertools.combinations(range(m), size))
        return max(worth(utilities, costs, each, optional) for each in subsets)

    if counted and len(result.selected) != size:
        assert best([size]) == -np.inf
    optimum = best([len(result.selected)] if counted else range(m + 1))
    assert result.net_utility == worth(utilities, costs, result.selected, optional)
    assert result.net_utility == result.utilities.sum() - result.cost
    assert result.net_utility <= optimum <= result.upper_bound
    assert refine == "search" or result.net_utility == optimum
    served = result.served_by >= 0
    assert optional or served.all()
    chosen = utilities[served, result.selected[result.served_by[served]]]
    assert chosen.tolist() == result.utilities[served].tolist()


def test_targets_and_options_may_have_the_same_ids(command):
    Path("rows.csv").write_text(ROWS)
    Path("costs.csv").write_text("Cost;Option\n3;1\n0,5;2\n1;10\n-1;99\n")
    done = command("portfolio", "rows.csv", "--cost", "costs.csv", "-o", "out.csv", "--json")
    summary = json.loads(done.out)
    assert (summary["selected"], summary["net_utility"], done.err) == ([2, 10, 99], 11.5, "")
    rows = Path("out.csv").read_text().split()
    assert rows == ["target,option,utility", "1,10,4", "2,2,7", "3,2,1", ",99,0"]


@pytest.mark.filterwarnings("default::sparseap.SparseapWarning")
def test_a_target_goes_unserved_only_if_it_may(command):
    Path("rows.csv").write_text(ROWS)
    refused = command("portfolio", "rows.csv", "--size", 1, "--json", "-o", "nearest.csv")
    assert (refused.status, Path("nearest.csv").exists()) == (2, True)
    assert "at least 2 options" in refused.err
    assert json.loads(refused.out)["size"] == 2
    done = command("portfolio", "rows.csv", "--size", 1, "--optional", "-o", "out.parquet")
    assert "selected     10\n" in done.out
    sample = pq.read_table(SAMPLES / "portfolio-1.parquet")
    assert pq.read_table("out.parquet").equals(sample)
    assert sample["option"].to_pylist() == [10, 10, None]


def test_serving_costs_in_a_data_frame():
    rows = pd.DataFrame({"facility": list("abab"), "customer": [7, 7, 8, 8], "cost": [1, 4, 5, 1]})
    result = sparseap.portfolio(rows, cost={"a": 9, "b": 2}, weights="distance")
    assert (result.selected.tolist(), result.targets.tolist()) == (["b"], [7, 8])
    assert result.net_utility == -7
    with pytest.warns(sparseap.SparseapWarning, match="none is chosen"):
        assert sparseap.portfolio(rows, cost=1, weights="distance", optional=True).net_utility == 0


@pytest.mark.parametrize("header", ["drug,target,score", "option,gene,utility"])
def test_one_name_settles_the_roles(header, tmp_path):
    (tmp_path / "rows.csv").write_text(header + "\na,t1,9\nb,t1,6\nb,t2,6\nc,t2,9\n")
    assert sparseap.portfolio(tmp_path / "rows.csv", cost=4).selected.tolist() == ["a", "c"]


@pytest.mark.parametrize("factor", [1, 1.5])
def test_a_wide_table_is_a_matrix_in_python_and_refused_in_a_file(factor, tmp_path):
    wide = pd.DataFrame([[9, 6, 1], [1, 6, 9]], ["t1", "t2"], list("abc")) * factor
    costs = pd.DataFrame({"option": list("cba"), "cost": [4, 5, 3]})
    assert sparseap.portfolio(wide, cost=costs).net_utility == 18 * factor - 7
    wide.to_csv(tmp_path / "wide.csv")
    np.save(tmp_path / "wide.npy", wide)
    for file in tmp_path.iterdir():
        with pytest.raises(sparseap.InputError, match="not a matrix or a wide table"):
            sparseap.portfolio(file, cost=4)


@pytest.mark.parametrize("dtype", ["float64", "int64", "Float64"])
def test_a_square_data_frame_is_a_matrix(dtype):
    utilities = np.random.default_rng(0).integers(1, 20, (4, 4))
    expected = sparseap.portfolio(utilities, cost=5)
    found = sparseap.portfolio(pd.DataFrame(utilities, dtype=dtype), cost=5)
    assert found.selected.tolist() == expected.selected.tolist()
    assert found.net_utility == expected.net_utility


def test_the_bound_is_tight_where_targets_go_unserved():
    covers = np.where(np.random.default_rng(0).random((200, 300)) < 0.02, 1, -np.inf)
    assert sparseap.portfolio(covers, size=8, optional=True, bound=True).gap < 0.1


def test_workers_choose_as_threads_do(client, small_pieces):
    utilities = np.random.default_rng(0).random((40, 12))
    options = {"cost": 1, "shakes": 0, "max_iter": 10, "blocks": 2}
    there, here = (sparseap.portfolio(utilities, client=c, **options) for c in (client, None))
    assert (there.selected.tolist(), there.net_utility) == (
        here.selected.tolist(),
        here.net_utility,
    )


def test_facility_location(data):
    gaps = [
        -sparseap.portfolio(serving, cost=opening, weights="distance").net_utility / optimum - 1
        for serving, opening, optimum in facilities()
    ]
    assert -1e-9 < min(gaps) <= np.mean(gaps) <= 0.001
    assert max(gaps) <= 0.005


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ("", {}, "give `cost`"),
        ("", {"size": 4}, "cannot choose 4 options from 3"),
        ("", {"cost": {1: 1, 2: 1}}, "no cost for option 10"),
        ("", {"cost": [1, 2]}, "2 costs, but the graph has 3 options"),
        ("", {"cost": "median"}, "the cost 'median' is not a number"),
        ("", {"cost": [1, -np.inf, 1]}, "the cost of option 2 is -inf"),
        ("", {"cost": [1, np.inf, 1]}, "target 3 has no option"),
        ("4,1,-inf\n", {"cost": 1}, "target 4 has no option"),
        ("2,2,nan\n", {"cost": 1}, r"pair \(2, 2\) is NaN"),
        ("1,1,6\n", {"cost": 1}, r"\(target 1, option 1\) appears with different"),
        ("", {"cost": 1, "symmetric": True}, "cannot be symmetric"),
    ],
)
def test_refusals(more, options, message, tmp_path):
    (tmp_path / "rows.csv").write_text(ROWS + more)
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.portfolio(tmp_path / "rows.csv", **options)

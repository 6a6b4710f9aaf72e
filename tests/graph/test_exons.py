import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal, norm
from sklearn.mixture import GaussianMixture

from sparseap import InputError
from sparseap.graph import _exons
from sparseap.graph._synthetic import Chromosome

LEVELS = np.array(
    [
        [1, 2, 3, 6],
        [2, 5, 6, 12],  # Nearly twice the first.
        [6, 3, 2, 1],  # Against the first: the scale is at its lower bound.
        [9, 9.1, 9.3, 9.5],  # As an exemplar it needs an offset beyond the bound.
        [0.01, 0.03, 0.02, 0.06],  # As an exemplar it needs a scale beyond the bound.
        [-12, 12, -12, 12],  # The noise is at its bound.
    ]
)


def equation(levels, i, k, decay):
    """Equation 5.1 of Dueck (2009), by a general solver."""
    x, top = levels[i], abs(levels).max()
    design = np.column_stack([levels[k], np.ones(len(x))])
    fitted = design @ lsq_linear(design, x, ([0.025, -top], [40, top]), "bvls").x
    noise = min(np.sqrt(np.mean((x - fitted) ** 2)), top)
    return np.log(decay) - decay * abs(i - k) + norm.logpdf(x, fitted, noise).sum()


def test_similarities_follow_the_equation(build):
    edges = build("exons", LEVELS, window=4, decay=0.3, cost=2, fit_cost=0)
    pairs = [(i, k) for i in range(6) for k in range(6) if 0 < abs(i - k) <= 4]
    expected = {(str(i), str(k)): equation(LEVELS, i, k, 0.3) for i, k in pairs}

    scatter = np.cov(LEVELS.T, bias=True)
    covariance = (6 * scatter + np.trace(scatter) * np.eye(4)) / (6 + 4)
    background = multivariate_normal(LEVELS.mean(axis=0), covariance).logpdf(LEVELS)
    expected |= {(str(i), "background"): value for i, value in enumerate(background)}
    assert edges == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose(build.points["preference"], [np.inf, *background - 2])

    dearer = build("exons", LEVELS, window=4, decay=0.3)
    assert dearer["0", "1"] == pytest.approx(edges["0", "1"] - build.summary["fit_cost"], abs=1e-4)


def test_the_mixture_is_as_likely_as_scikit_learns():
    rows, unseen = np.split(Chromosome(8000, 0).draw(0, 8000)[0], [6000])
    peer = GaussianMixture(8, random_state=0).fit(rows)
    assert _exons.fit_mixture(rows, 1e-12).log_density(unseen).mean() > peer.score(unseen) - 0.05


def probe_table(count):
    levels, truth = Chromosome(count, 1).draw(0, count)
    table = pd.DataFrame(levels.round(4), columns=[f"tissue {n}" for n in range(12)])
    table.insert(0, "Start", np.arange(count) % (count // 2) * 500)
    table.insert(0, "Chr", np.where(np.arange(count) < count // 2, "2", "X"))
    table.insert(2, "Probe", np.arange(count)[::-1])
    return table, truth


def test_a_table_is_streamed_and_chromosomes_stay_apart(build, small_pieces, monkeypatch):
    monkeypatch.setattr("sparseap.readers.table.BATCH_SIZE", 70)
    table, _ = probe_table(60)
    table.iloc[5, 3:] = 0
    edges = build("exons", table.to_csv(sep=";", decimal=",", index=False).encode(), window=3)
    assert build.points["id"].to_pylist() == ["background", *map(str, table["Probe"])]
    linked = [(i, k) for i in range(60) for k in range(60) if 0 < abs(i - k) <= 3]
    expected = {
        (str(59 - i), str(59 - k)) for i, k in linked if i // 30 == k // 30 and 5 not in (i, k)
    }
    assert edges.keys() == expected | {(str(i), "background") for i in range(60)}
    assert build("exons", table, window=3) == edges
    renamed = table.rename(columns={"Chr": "arm"})
    assert build("exons", renamed, window=3, chromosome_column="arm") == edges


@pytest.mark.parametrize(
    "names",
    [
        ["#chrom", "chromStart", "chromEnd"],
        ["chromosome_name", "start_position", "end_position"],
        ["Chromosome/scaffold name", "Exon region start (bp)", "Exon region end (bp)"],
        ["CHR", "MapInfo", "Length"],
    ],
)
def test_coordinates_are_not_tissues(build, names):
    table = probe_table(8)[0].drop(columns="Probe").rename(columns={"tissue 0": "endothelium"})
    expected = build("exons", table)
    table.insert(2, "End", table["Start"] + 60)
    text = table.to_csv(sep="\t", index=False, header=[*names, *table.columns[3:]])
    assert build("exons", text.encode()) == expected
    with pytest.raises(InputError, match="keeps rising"):
        build("exons", text.partition("\n")[2].encode())


def test_the_result_names_the_background(command, tmp_path):
    table, truth = probe_table(3000)
    table.iloc[:, 3:] *= 1000  # The units do not matter.
    table.to_csv(tmp_path / "probes.tsv", sep="\t", index=False)
    assert command("graph", "exons", "probes.tsv", "store").status == 0
    assert command("cluster", "store", "-o", "genes.csv").status == 0
    in_gene = pd.read_csv(tmp_path / "genes.csv")["exemplar"][1:] != "background"
    assert in_gene[truth > 0].mean() > 0.95
    assert in_gene[truth == 0].mean() < 0.03


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="Start").sample(frac=1, random_state=0), "sort the probes"),
        (lambda t: t.rename(columns={"Start": "bp"}), "bp keeps rising"),
        (lambda t: t.iloc[:, :5], "3 tissues or more, not 2"),
        (lambda t: t.iloc[:, 3:] * 0, "the same in every tissue"),
        (lambda t: t.iloc[:, 3:] * 1e200, "rescale"),
        (lambda t: t.assign(Probe=["background", *map(str, range(59))]), "a probe named"),
        (lambda t: t.assign(Chr=None), "a chromosome is empty"),
    ],
)
def test_bad_tables_are_refused(build, change, message):
    with pytest.raises(InputError, match=message):
        build("exons", change(probe_table(60)[0]))


def test_probes_are_sorted_by_their_positions(build):
    table = probe_table(60)[0]
    shuffled = table.iloc[[0, *np.random.default_rng(0).permutation(59) + 1]].reset_index(drop=True)
    assert build("exons", shuffled, window=3) == build("exons", table, window=3)

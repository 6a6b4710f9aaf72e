"""Data with known classes. Each table is given as its features and the class of each row."""

import functools

import anndata
import numpy as np
import pandas as pd
import scipy.io
from sklearn import datasets
from sklearn.metrics.cluster import pair_confusion_matrix
from sklearn.preprocessing import scale

from benchmarks.graphs import data, olivetti_images


def numbered(stem, is_scaled=False):
    """In the layout of the suite of Gagolewski (2022)."""
    points = np.loadtxt(f"{stem}.data.gz")
    return scale(points) if is_scaled else points, np.loadtxt(f"{stem}.labels0.gz")


def standardised(name):
    folder = data("constrained") / name
    rows = np.genfromtxt(folder / "points.csv.gz", delimiter=",")
    return rows[~np.isnan(rows[:, 0])], np.loadtxt(folder / "labels.txt.gz")


def cells():
    found = anndata.read_h5ad(data("labelled/pbmc.h5ad"))
    return np.asarray(found.obsm["X_pca"], float), found.obs["bulk_labels"].cat.codes.to_numpy()


def usps():
    rows = scipy.io.loadmat(data("usps/usps_all.mat"))["usps_all"].astype(float)
    return rows[:, :-1], rows[:, -1]


def mushrooms():
    table = pd.read_csv(data("mushroom/agaricus-lepiota.data"), header=None)
    return pd.get_dummies(table.iloc[:, 1:]).to_numpy(float), table[0].to_numpy()


def used_in_design():
    wine = datasets.load_wine()
    return {
        **{
            name: functools.partial(numbered, data("sipu") / name)
            for name in ("s1", "a3", "birch1")
        },
        "digits": functools.partial(datasets.load_digits, return_X_y=True),
        "iris": functools.partial(datasets.load_iris, return_X_y=True),
        "wine": lambda: (scale(wine.data), wine.target),
        "blood cells": cells,
        "breast cancer": functools.partial(standardised, "breast_cancer"),
        "Libras": functools.partial(standardised, "movement_libras"),
        "Olivetti": lambda: (olivetti_images().reshape(400, -1) * 1.0, np.arange(400) // 10),
        "USPS": usps,
        "mushroom": mushrooms,
    }


def kept_aside(suite=None):
    """`suite` is a copy of the data of Gagolewski (2022)."""
    names = "letter", "led7digit", "ionosphere", "banana"
    tables = {name: functools.partial(standardised, name) for name in names}

    others = """sipu/s2 sipu/s4 sipu/a2 sipu/d31 uci/yeast uci/statlog fcps/tetra fcps/twodiamonds
        fcps/lsun wut/mk3 wut/x1 wut/z2 graves/fuzzyx other/hdbscan sipu/birch2 wut/mk4
        wut/olympic wut/z1 wut/twosplashes wut/circles wut/smile fcps/target graves/parabolic
        graves/zigzag"""
    for name in others.split() if suite else ():
        tables[name] = functools.partial(numbered, f"{suite}/{name}", name.startswith("uci"))
    return tables


def pairwise_f(truth, labels):
    (_, wrong), (missed, right) = pair_confusion_matrix(truth, labels)
    return 2 * right / (2 * right + wrong + missed)


def score_families(result):
    """Of the proteins whose name three or more share. One without a hit stands alone."""
    family = pd.read_csv(data("labelled/proteins.truth.csv.gz"), index_col="id")["family"]
    family = family[family.map(family.value_counts()) >= 3]
    labels = pd.Series(result.labels, result.ids).reindex(family.index)
    return pairwise_f(family, np.where(labels.isna(), -1 - np.arange(len(labels)), labels))


def score_records(result):
    return pairwise_f([name.split("-")[1] for name in result.ids], result.labels)

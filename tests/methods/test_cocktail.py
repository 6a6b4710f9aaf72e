import itertools
import json

import numpy as np
import pandas as pd
import pytest

import sparseap
from sparseap import InputError


def test_coverage_follows_the_equation(command, tmp_path):
    """MKL occurs three times, KLV twice, and KLW, LVE and WWW once each."""
    fasta = "; strains\n>a one\r\nMK-\r\nlve*\n\n>b\nMKLV\n>c\nMKLWXWWW\n>short\nMK\n"
    (tmp_path / "strains.fa").write_text(fasta, "utf-8-sig")
    done = command("cocktail", "strains.fa", "--size", 1, "--length", 3, "-o", "out.csv", "--json")
    summary = json.loads(done.out)
    assert (summary["selected"], summary["coverage"], summary["options"]) == (["a"], 6 / 8, 4)
    table = pd.read_csv(tmp_path / "out.csv", index_col="target")
    assert table["utility"].to_dict() == {"KLV": 2, "KLW": 0, "LVE": 1, "MKL": 3, "WWW": 0}


def test_against_every_cocktail():
    rng = np.random.default_rng(0)
    strains = {f"s{n}": "".join(rng.choice(list("MKLV"), 20)) for n in range(9)}
    every = [each[at : at + 3] for each in strains.values() for at in range(18)]
    best = max(
        np.mean([any(fragment in strain for strain in some) for fragment in every])
        for some in itertools.combinations(strains.values(), 3)
    )
    assert sparseap.cocktail(strains, size=3, length=3).coverage == pytest.approx(best)


@pytest.mark.parametrize(
    ("fasta", "message"),
    [
        ("MKLV\n", "line 1: FASTA starts with >"),
        (">a\nMK\n>a\nMK\n", "line 3: there is a sequence named a"),
        (">a\nMK,LV\n", "line 2: ',' is not an amino acid"),
        (">a\nMKLV\n", "no strain has 9"),
        ("", "no strain has 9"),
    ],
)
def test_bad_files_are_refused(tmp_path, fasta, message):
    (tmp_path / "strains.fa").write_text(fasta)
    with pytest.raises(InputError, match=message):
        sparseap.cocktail(tmp_path / "strains.fa", size=1)


def test_nucleotides_are_refused():
    with pytest.raises(sparseap.InputError, match="DNA or RNA: translate"):
        sparseap.cocktail({"a": "ACGTACGTACGT"}, size=1)


def test_titles_tell_strains_apart(tmp_path):
    (tmp_path / "strains.fa").write_text(">HIV 1\nMGARASVLSGGE\n>HIV 2\nMGARASVLS\n")
    assert sparseap.cocktail(tmp_path / "strains.fa", size=1).selected == ["HIV 1"]

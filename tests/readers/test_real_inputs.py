"""Small files as other programs write them. `samples/inputs/cases.json` has the right results."""

import json

import pandas as pd
import pytest

from tests.paths import SAMPLES

FOLDER = SAMPLES / "inputs"
CASES = {case["name"]: case for case in json.loads((FOLDER / "cases.json").read_text())}
REMEDIES = {
    "blast-custom-columns": ["--columns", "1,2,14"],
    "vsearch-blast6": ["--columns", "1,2,3"],
    "unknown-weight-name": ["--columns", "1,2,Cosine"],
    "hash-ids": ["--no-comments"],
}
"""What the complaint leads to."""
REFUSED = {
    "duplicates-min",
    "r-scientific-ids",
    "features-as-edges",
    "limit-above-all",
    "limit-below-all",
    "distance-minus-one",
}
"""Where the file has to be changed, or the command."""


def run(command, case, *more):
    first = [{"FILE": FOLDER / case["file"], "STORE": "store"}.get(x, x) for x in case["args"]]
    if "then" not in case:
        return command(*first, *more, "-o", "out.csv")
    built = command(*first, *more, "--overwrite")
    command(*["store" if word == "STORE" else word for word in case["then"]], "-o", "out.csv")
    return built


@pytest.mark.parametrize("name", CASES)
def test_it_is_read_rightly_or_the_complaint_says_why_not(name, command):
    case = CASES[name]
    if name in REFUSED or name in REMEDIES:
        assert case["or_says"] in run(command, case).err.replace(case["file"], "")
    if name in REFUSED:
        return
    outcome = run(command, case, *REMEDIES.get(name, []))
    assert outcome.status == 0, outcome.err
    assert not outcome.err
    clusters = pd.read_csv("out.csv", dtype=str).groupby("cluster")["id"]
    assert sorted(sorted(ids) for _, ids in clusters) == sorted(map(sorted, case["clusters"]))

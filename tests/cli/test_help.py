"""What the help and the summaries say."""

import re
from pathlib import Path

import pytest

from sparseap.cli.commands import sparseap_group


def sections(text):
    _, *parts = re.split(r"^(\w[\w ]+):\n", text, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def terms(section):
    return re.findall(r"^  (\S.*?)(?:  |$)", section, re.MULTILINE)


def flags(section):
    return [re.search(r"--[\w-]+", term)[0] for term in terms(section)]


@pytest.fixture
def inputs(tmp_path):
    files = {
        "edges.csv": "a,b,-1\nb,a,-2\nb,c,-9\nc,b,-9\n",
        "ratios.csv": "a,b,2\nb,c,-1\n",
        "points.csv": "x,y\n0,0\n0,1\n5,5\n5,6\n",
        "strains.fasta": ">a\nMGARA\n>b\nMGARS\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)


def test_the_common_options_of_cluster_come_first(command):
    heading, first = next(iter(sections(command("cluster", "--help").out).items()))
    assert heading == "Main options"
    assert flags(first)[:3] == ["--output", "--preference", "--clusters"]


@pytest.mark.parametrize("name", ["cluster", "sweep", "submit", "portfolio", "import", "info"])
def test_each_option_stands_once_in_a_short_group(name, command):
    groups = sections(command(name, "--help").out)
    del groups["What the summary says"]
    listed = [flags(group) for group in groups.values()]
    declared = [each.opts[-1] for each in sparseap_group.commands[name].params]
    expected = [each for each in declared if each.startswith("--")]
    assert sorted(flag for group in listed for flag in group) == sorted([*expected, "--help"])
    assert max(map(len, listed)) <= 10


@pytest.mark.parametrize(
    "line",
    [
        "cluster edges.csv --preference -5 --bound",
        "sweep edges.csv --preferences=-3,-30",
        "import edges.csv store",
        "graph points points.csv store",
        "portfolio edges.csv --cost 1 --bound",
        "cocktail strains.fasta --size 1 --length 4",
        "transitive ratios.csv",
    ],
)
def test_the_help_explains_each_line_of_the_summary(line, command, inputs):
    status, out, err = command(*line.split())
    assert status == 0, err
    summary, _, table = out.partition("\n\n")
    printed = {row.split("  ")[0] for row in summary.splitlines()}
    if line.startswith("sweep"):
        printed |= set(re.split("  +", table.splitlines()[0].strip()))
    meanings = sections(command(*line.split(), "--help").out)["What the summary says"]
    assert printed <= set(", ".join(terms(meanings)).split(", "))


def test_a_sweep_says_what_is_shared(command, inputs):
    line = "sweep", "edges.csv", "--preferences=-3,-30"
    assert "all points have the same preference" in command(*line).out
    Path("own.txt").write_text("-1\n-2\n-3\n")
    assert "added to the points' own" in command(*line, "--preference", "own.txt").out

"""The manual and the help: their commands and code run, and their links lead somewhere."""

import dataclasses
import itertools
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image

import sparseap
from sparseap.cli.commands import sparseap_group
from tests.graphs import blobs, to_sparse, to_table, to_text
from tests.paths import ROOT
from tests.processes import wait_for_jobs

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SCHEDULER = "tls://head:8786"


def commands(group=sparseap_group, path=()):
    yield path
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*path, name))


def table(columns, n=40):
    values = np.random.default_rng(0).uniform(1, 60, (n, len(columns)))
    return pd.DataFrame(values, columns=columns)


def triples(header):
    return header + "".join(
        f"\n{i},{k},{1 + i * k % 5}" for i in range(9) for k in range(9) if i != k
    )


def faces(folder):
    folder.mkdir()
    for n, pixels in enumerate(
        np.random.default_rng(0).integers(256, size=(4, 64, 64), dtype="u1")
    ):
        Image.fromarray(pixels).save(folder / f"{n}.png")


def text(content):
    return lambda file: file.write_text(content)


def csv(frame, **options):
    return lambda file: frame.to_csv(file, index=False, **options)


EDGES, PLACES = to_table(blobs(60), range(1, 61)), table(["latitude", "longitude"])
INPUTS = {
    "edges.tsv": text(to_text(EDGES)),
    "edges.parquet": EDGES.to_pandas().to_parquet,
    "similarities.txt": text(to_text(EDGES, " ")),
    "similarities.mtx": lambda file: scipy.io.mmwrite(file, to_sparse(blobs(30))),
    "preferences.txt": text("-50\n" * 60),
    "graph.store": lambda store: sparseap.import_graph(blobs(30), store),
    "points.store": lambda store: sparseap.graph.points(PLACES, store),
    "clusters.parquet": lambda file: sparseap.cluster(made("points.store")).save(file),
    **dict.fromkeys(
        ["points.csv", "table.csv", "new.csv", "places.csv", "new_places.csv"], csv(PLACES)
    ),
    "mushrooms.csv": csv(table([f"c{n}" for n in range(23)]).astype(int) % 3),
    "probes.tsv": csv(table(list("abcdef"), 150), sep="\t"),
    "ratings.csv": text(triples("user,item,rating")),
    "flights.csv": text(triples("origin,destination,minutes")),
    "utilities.csv": text(triples("target,option,utility")),
    "costs.csv": text("".join(f"{k},3\n" for k in range(9))),
    "ratios.tsv": text("a\tb\t2\nb\tc\t-1\n"),
    "book.txt": text(" ".join(f"Another sentence about subject{n % 5}." for n in range(12))),
    "faces/": faces,
    **dict.fromkeys(
        ["gag.fasta", "strains.fasta"],
        text("".join(f">{a}{b}\nMGARASVL{a}GGELD{b}WEKIR\n" for a in "ACDEF" for b in "GHIKL")),
    ),
}
"""What a reader is taken to have."""


def made(name):
    if name in INPUTS and not Path(name).exists():
        INPUTS[name](Path(name))
    return name


@pytest.fixture
def shell(command, request):
    """Runs a line of the manual."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

    def run(line):
        program, *words = shlex.split(line, comments=True)
        if program == "pip":  # test_package.py installs it, and the tests run with the extras.
            assert words[0] == "install"
            assert words[1].strip(".[]") in project["optional-dependencies"]
        elif program == "export" or program.startswith("deploy/"):  # test_deploy.py runs these.
            assert program == "export" or (ROOT / program).exists()
        elif program != "sparseap":
            subprocess.run(line, shell=True, check=True)
        else:
            sparseap_line(words)

    def sparseap_line(words):
        if words[0] in ("status", "cancel") and not list(Path().glob("*.status.json")):
            run(f"sparseap submit edges.tsv -o {words[1]} --scheduler {SCHEDULER}")
        builds = words[0] in ("import", "graph", "generate")
        for before, word in itertools.pairwise(words):
            if before != "-o" and not (builds and word.endswith(".store")):
                made(word)
        if SCHEDULER in words:
            words[words.index(SCHEDULER)] = request.getfixturevalue("client").scheduler.address
        status, _, err = command(*words)
        assert status == 0, err

    yield run
    wait_for_jobs()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.stem
)
def test_a_page_runs(page, shell, request):
    plt.switch_backend("agg")
    names = {"sparseap": sparseap, "points": PLACES.to_numpy(), "reads": ["0011", "0010", "1100"]}
    for language, code in BLOCK.findall(page.read_text()):
        assert language in ("sh", "python")
        if language == "sh":
            for line in code.splitlines():
                shell(line)
        else:
            if "client" in code:
                names["client"] = request.getfixturevalue("client")
            for name in re.findall(r'\("([\w.]+)"', code):
                made(name)
            exec(code, names)
        wait_for_jobs()
    plt.close("all")


@pytest.mark.parametrize("path", [*commands()], ids=lambda path: "-".join(path) or "sparseap")
def test_the_example_in_the_help_runs(path, command, shell):
    example = re.search(r"Example:\n((?: +sparseap .*\n)+)", command(*path, "--help").out)[1]
    assert example.split()[1 : 1 + len(path)] == list(path)
    for line in example.splitlines():
        shell(line)


def test_the_reference_is_complete():
    words = set(re.findall(r"[\w-]+", (ROOT / "docs/reference.md").read_text()))
    options = {option.opts[-1] for option in sparseap_group.commands["cluster"].params}
    fields = {field.name for field in dataclasses.fields(sparseap.Result)}
    members = {name for name in dir(sparseap.Result) if not name.startswith("_")}
    names = {*sparseap.__all__, *sparseap.plot.__all__, *(n for path in commands() for n in path)}
    assert options | fields | members | names <= words


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], page

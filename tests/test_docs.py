"""The manual and the help: their commands and code run, and their links lead somewhere."""

import dataclasses
import itertools
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from PIL import Image

import sparseap
from sparseap.cli.commands import sparseap_group
from tests.graphs import blobs, to_sparse, to_table, to_text
from tests.paths import ROOT
from tests.processes import wait_for_jobs

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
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


def cells(file):
    graph = {"connectivities": scipy.sparse.csr_array(np.exp(blobs(30)))}
    anndata.AnnData(np.random.default_rng(0).normal(size=(30, 5)), obsp=graph).write_h5ad(file)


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
    "spain.csv": csv(table(["latitude", "longitude", "population"])),
    "airports.csv": text(
        "code,latitude,longitude,cost,capacity,built\n"
        "MAD,40.47,-3.56,9e8,15e6,yes\nBCN,41.30,2.08,7e8,12e6,no\n"
    ),
    "same.csv": text("b,c\n"),
    "different.csv": text("a,b\n"),
    "november.csv": csv(PLACES[:35]),
    "december.csv": csv(PLACES),
    "interactions.txt": text("".join(f"p{i} p{i // 6 * 6 + (i + 1) % 6} 0.9\n" for i in range(30))),
    "hits.m8": text(
        "".join(
            f"p{i}\tp{k}\t0.{80 + i}" + "\t9" * 7 + f"\t1e-{20 + i}\t{90 + i}\n"
            for i, k in itertools.product(range(15), repeat=2)
            if i // 3 == k // 3
        )
    ),
    "mushrooms.csv": csv(table([f"c{n}" for n in range(23)]).astype(int) % 3),
    "probes.tsv": csv(table(list("abcdef"), 150), sep="\t"),
    "ratings.csv": text(triples("user,item,rating")),
    "flights.csv": text(triples("origin,destination,minutes")),
    "utilities.csv": text(triples("target,option,utility")),
    "costs.csv": text("".join(f"{k},3\n" for k in range(9))),
    "ratios.tsv": text("a\tb\t2\nb\tc\t-1\n"),
    "book.txt": text(" ".join(f"Another sentence about subject{n % 5}." for n in range(12))),
    "sentences.txt": text("A sentence.\n" * 40),
    "vectors.npy": lambda file: np.save(file, table(list("abcdefghij"))),
    **dict.fromkeys(
        ["library.csv", "purchases.csv"],
        text("id,fingerprint" + "".join(f"\nm{n},{n * n:012b}" for n in range(1, 40))),
    ),
    "faces/": faces,
    "cells.h5ad": cells,
    "matches.csv": text("unique_id_l,unique_id_r,match_probability\na,b,0.99\nb,c,0.01\nc,d,0.9\n"),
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
    """Runs a line of the manual, and returns what it printed."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

    def run(line):
        program, *words = shlex.split(line, comments=True)
        if program == "pip":  # test_package.py installs it, and the tests run with the extras.
            assert words[0] == "install"
            assert words[1].strip(".[]") in project["optional-dependencies"]
        elif program == "export" or program.startswith("deploy/"):  # test_deploy.py runs these.
            assert program == "export" or (ROOT / program).exists()
        elif program != "sparseap":
            return subprocess.check_output(line, shell=True, text=True)
        else:
            return sparseap_line(words)
        return ""

    def sparseap_line(words):
        if words[0] in ("status", "cancel") and not list(Path().glob("*.status.json")):
            run(f"sparseap submit edges.tsv -o {words[1]} --scheduler {SCHEDULER}")
        builds = words[0] in ("import", "graph", "generate")
        for before, word in itertools.pairwise(words):
            if before != "-o" and not (builds and word.endswith(".store")):
                made(word)
        if SCHEDULER in words:
            words[words.index(SCHEDULER)] = request.getfixturevalue("client").scheduler.address
        status, out, err = command(*words)
        assert status == 0, err
        return out

    yield run
    wait_for_jobs()


def page_id(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


def steps(page):
    """Its blocks of code. In the tutorial, text that is no diagram is what the last one printed."""
    for language, code in BLOCK.findall(page.read_text()):
        assert language in ("sh", "python", "text")
        if language != "text" or (page.parent.name == "tutorial" and "─" not in code):
            yield language, code


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=page_id)
def test_a_page_runs(page, shell, request):
    plt.switch_backend("agg")
    names = {"sparseap": sparseap, "points": PLACES.to_numpy(), "reads": ["0011", "0010", "1100"]}
    printed = ""
    for language, code in steps(page):
        if language == "sh":
            printed = "".join(map(shell, code.splitlines()))
        elif language == "text":
            assert set(code.splitlines()) <= set(printed.splitlines())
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


def test_the_reference_has_every_command_and_option():
    words = set(re.findall(r"[\w-]+", (DOCS / "reference/commands.md").read_text()))
    options = {option.opts[-1] for option in sparseap_group.commands["cluster"].params}
    assert options | {name for path in commands() for name in path} <= words


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"\.\. auto\w+:: sparseap\.([\w.]+)", (DOCS / "reference/python.md").read_text()
    )
    public = {*sparseap.__all__, "AffinityPropagation"} - {"graph"}
    public |= {f"graph.{name}" for name in sparseap.graph.__all__}
    public |= {f"plot.{name}" for name in sparseap.plot.__all__}
    assert sorted(listed) == sorted(public)
    for field in dataclasses.fields(sparseap.Result):
        assert f" {field.name} : " in sparseap.Result.__doc__


def test_the_readme_leads_to_every_page():
    linked = {ROOT / file for file in re.findall(r"docs/[\w/-]+\.md", PAGES[0].read_text())}
    assert linked == set(DOCS.glob("*/*.md"))


def test_the_workflow_runs_the_command_of_the_readme():
    assert "`make test`" in PAGES[0].read_text()
    assert "run: make test\n" in (ROOT / ".github/workflows/test.yml").read_text()


def test_the_code_and_the_manual_name_files_that_exist():
    for page in PAGES:
        for name in re.findall(r"`(\w+/[\w/]*\w\.py)`", page.read_text()):
            assert (ROOT / name).exists() or (ROOT / "sparseap" / name).exists(), (page, name)
    for folder in "sparseap", "benchmarks", "deploy", "examples", "tests":
        for file in (ROOT / folder).rglob("*"):
            if file.suffix in (".py", ".sh", ".yaml"):
                for name in re.findall(r"docs/[\w/-]+\.md", file.read_text()):
                    assert (ROOT / name).exists(), (file, name)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], page

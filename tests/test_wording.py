"""A message names an option as the caller wrote it."""

import ast
import json
import re
from pathlib import Path

import pytest

import sparseap
from sparseap.io.files import locate
from sparseap.io.jobs import JobFiles, Status
from sparseap.signatures import OPTION_NAMES
from sparseap.wording import called_from_shell, for_shell, spelled
from tests.paths import ROOT

PACKAGE = ROOT / "sparseap"


def strings():
    """Those of the library, but for docstrings. What an f-string fills in is written as 0."""
    for file in PACKAGE.rglob("*.py"):
        name = file.relative_to(PACKAGE).as_posix()
        if not name.startswith(("cli/", "wording.py")):
            yield from ((name, text) for text in strings_in(ast.parse(file.read_text())))


def strings_in(node):
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "0" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from strings_in(child)


def test_no_message_in_the_source_is_worded_for_a_shell():
    in_shell = re.compile(r"(?<![\w-])--[a-z]|`sparseap [a-z]")
    assert not [(file, text) for file, text in strings() if in_shell.search(text)]


def test_every_option_in_a_message_can_be_translated():
    mention = re.compile(rf"`(sparseap\.|({'|'.join(OPTION_NAMES)})[=`])")
    assert not [(file, text) for file, text in strings() if mention.search(for_shell(text))]


@pytest.mark.parametrize(
    ("message", "translated"),
    [
        ("`n_clusters` must be", "--clusters must be"),
        ("raise `max_iter`, `damping` or `tol`.", "raise --max-iter, --damping or --tol."),
        ("give `client=`", "give --scheduler"),
        ("use `symmetric=True` (or `header=False`)", "use --symmetric (or --no-header)"),
        ('try `refine="search"` or `tol=0.01`', "try --refine search or --tol 0.01"),
        ('`columns="a b,c"`', "--columns 'a b,c'"),
        ("see `sparseap.graph.points()`", "see `sparseap graph points`"),
    ],
)
def test_options_become_flags(message, translated):
    assert for_shell(message) == translated


@pytest.mark.parametrize(
    "message", ["max_iter must be", "the id `other`", "data/`seed`/a.csv", "the id '`seed`'"]
)
def test_ids_and_paths_stay_as_they_are(message):
    assert for_shell(message) == message


def test_options_are_listed_in_the_words_of_the_caller():
    options = {"n_clusters": 3, "refine": "search", "bound": True, "seed": 0}
    assert spelled(options) == 'n_clusters=3, refine="search", bound=True'
    with called_from_shell():
        assert spelled(options) == "--clusters 3 --refine search --bound"


def test_an_error_in_python_and_in_a_shell(command, tmp_path):
    (tmp_path / "edges.csv").write_text("a,b,-1\nb,a,-1\n")
    with pytest.raises(sparseap.InputError, match=r"give `n_clusters`$"):
        sparseap.cluster("edges.csv", init="random")
    assert command("cluster", "edges.csv", "--init", "random").err.endswith("give --clusters\n")


@pytest.mark.filterwarnings("always::sparseap.SparseapWarning")
def test_a_warning_is_kept_once_and_shown_to_each_in_their_words(command, tmp_path):
    (tmp_path / "edges.csv").write_text("0,1,-1\n" + "".join(f"{n},{n},0\n" for n in range(2, 40)))
    line = "cluster", "edges.csv", "--preference", "-5", "-o", "out.parquet"
    assert "give --clusters" in command(*line).err
    assert "give --clusters" in command("info", "out.parquet").out
    assert "give `n_clusters`" in sparseap.load("out.parquet").warnings[0]


def test_the_status_of_a_job_is_shown_to_each_in_their_words(command):
    error = "say which counts with `duplicates`"
    failed = Status("job", "failed", error=error, warnings=["use `symmetric=True`"])
    JobFiles(locate("out.csv")).write(failed)
    assert sparseap.status("out.csv")["error"] == error
    assert "with --duplicates" in command("status", "out.csv").out
    shown = json.loads(command("status", "out.csv", "--json").out)
    assert shown["error"] == "say which counts with --duplicates"
    assert shown["warnings"] == ["use --symmetric"]


def test_a_report_advises_in_the_words_of_its_caller(command):
    sparseap.cluster([[0, -1], [-2, 0]], preference=-5).save("out.parquet")
    sparseap.report("out.parquet", "python.html")
    assert command("report", "out.parquet", "-o", "shell.html").status == 0
    for page, advice, option in (
        ("python.html", "bound=True", "preference=-5"),
        ("shell.html", "--bound", "--preference -5"),
    ):
        assert {advice, option} <= set(re.findall("<code>(.*?)</code>", Path(page).read_text()))

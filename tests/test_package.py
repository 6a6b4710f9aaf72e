"""The package as a whole: its layers, and how it installs."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.graphs import blobs, to_table, to_text
from tests.paths import ROOT

LAYERS = [
    {"arrays", "errors", "legacy", "options", "processes", "progress", "signatures", "wording"},
    {"kernels"},
    {"io"},
    {"runtime"},
    {"readers"},
    {"similarity"},
    {"engine", "ingest", "result"},
    {"constraints", "graph"},
    {"api"},
    {"methods"},
    {"reporting"},
    {"estimator", "plot", "__init__"},
    {"cli", "__main__"},
]
LAYER = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    for file in (ROOT / "sparseap").rglob("*.py"):
        part = file.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, *inside in imports(file):
            if (
                package == "sparseap"
                and inside[:1] != ["__version__"]
                and "for_notebook" not in inside
            ):
                assert LAYER[[*inside, "__init__"][0]] <= LAYER[part], file
            assert part != "kernels" or package not in ("dask", "distributed", "fsspec"), file
            assert part != "engine" or inside[:1] not in (["readers"], ["ingest"], ["result"]), file


def test_only_the_runtime_and_jobs_know_of_a_cluster():
    allowed = "runtime/dask/", "api/job"
    for file in (ROOT / "sparseap").rglob("*.py"):
        if any(package == "distributed" for package, *_ in imports(file)):
            assert file.relative_to(ROOT / "sparseap").as_posix().startswith(allowed)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    shutil.copytree(ROOT / "sparseap", folder / "sparseap", ignore=lambda *_: ["__pycache__"])
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder)
    return folder


def install(requirement, target):
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile", "--target"]
    run(sys.executable, "-m", "pip", "install", *options, target, requirement)
    return {file.relative_to(target) for file in (target / "sparseap").rglob("*") if file.is_file()}


def test_a_git_url_installs_every_file(source, tmp_path):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in ["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "Test"]:
        run("git", *arguments, cwd=source)
    files = {file.relative_to(source) for file in (source / "sparseap").rglob("*.*")}
    assert install(f"git+{source.as_uri()}", tmp_path / "site") == files
    assert Path("sparseap/py.typed") in files


def test_a_wheel_runs_where_no_kernel_can_be_cached(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    site = tmp_path / "site"
    install(next(source.glob("dist/*.whl")), site)
    # Files where the cache folders would be stop root too, which permissions would not.
    for package in site.glob("sparseap/kernels/**/__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "edges.tsv").write_text(to_text(to_table(blobs())))
    env = {"PATH": os.environ["PATH"], "PYTHONPATH": site, "HOME": tmp_path / "home"}

    where = run(sys.executable, "-c", "import sparseap; print(sparseap)", env=env, cwd=tmp_path)
    assert str(site) in where
    command = site / "bin/sparseap", "cluster", "edges.tsv", "--json"
    done = subprocess.run(command, capture_output=True, text=True, env=env, cwd=tmp_path)
    assert json.loads(done.stdout)["clusters"] == 3
    assert done.stderr.count("Compiling kernels. To keep them, set NUMBA_CACHE_DIR") == 1
    assert not list(site.rglob("*.kernel"))


def test_a_plain_run_does_not_load_the_solver():
    program = "import sys, sparseap; sparseap.cluster([[0, -1], [-2, 0]], preference=-3); "
    program += "sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0

"""Programs and pickles of a release keep working."""

import importlib
import json
import pickle
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import sparseap
from tests import released
from tests.paths import ROOT, SAMPLES
from tests.processes import on_message

RELEASES = sorted(SAMPLES.glob("release-*"))
PICKLES = sorted(SAMPLES.glob("release-*/*.pickle"))
CHANGED_DEFAULTS = {
    ("graph.points", "metric"): "None",
    ("graph.points", "approximate"): "None",
    ("cluster_points", "metric"): "None",
    ("assign", "symmetric"): "None",
    ("assign", "weights"): "None",
}
"""CHANGELOG.md has the reasons."""


FOUND_OUT = {"symmetric", "weights", "network", "lines"}
"""Their default is now None, which leaves them to the input."""


def promised(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def today():
    return released.objects()


def test_every_argument_keeps_its_place_and_default(release):
    found = released.interface()["arguments"]
    for function, arguments in promised(release)["arguments"].items():
        for name, (place, default) in arguments.items():
            default = "None" if name in FOUND_OUT else default
            expected = [place, CHANGED_DEFAULTS.get((function, name), default)]
            assert found[function].get(name) == expected, (function, name)


@pytest.mark.parametrize("part", ["members", "flags"])
def test_every_name_stays(part, release):
    found = released.interface()[part]
    for owner, names in promised(release)[part].items():
        assert set(names) <= set(found[owner]), owner


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("estimator", "AffinityPropagation"),
        ("result", "Result"),
        ("errors", "SparseapError InputError SparseapWarning ConvergenceWarning"),
    ],
)
def test_modules_that_programs_import_from_stay(module, names):
    for name in names.split():
        found = getattr(importlib.import_module(f"sparseap.{module}"), name)
        assert found is getattr(sparseap, name)


def test_the_entry_point_stays():
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    assert scripts == {"sparseap": "sparseap.cli.main:main"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("file", PICKLES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_pickle_opens_whole(file, today):
    old = pickle.loads(file.read_bytes())
    new = today[file.stem]
    assert type(old) is type(new)
    repr(old)
    for name in new._fields if isinstance(new, tuple) else vars(new):
        if name == "seconds":
            assert old.seconds > 0
        elif name == "options" and file.stem == "points":  # The median was the default.
            assert old.options == new.options | {"preference": None}
        elif isinstance(getattr(new, name), float):
            assert getattr(old, name) == pytest.approx(getattr(new, name), rel=1e-12), name
        else:
            np.testing.assert_equal(getattr(old, name), getattr(new, name), name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_predicts_and_fits(release):
    fitted = pickle.loads((release / "estimator.pickle").read_bytes())
    assert fitted.predict([[0], [13], [50]]).tolist() == [0, 1, 2]
    unfitted = pickle.loads((release / "unfitted.pickle").read_bytes())
    np.testing.assert_array_equal(unfitted.fit_predict(released.X[:, None]), fitted.labels_)


def test_pickles_open_in_a_process_that_has_imported_nothing():
    script = "import pickle, sys; [pickle.load(open(file, 'rb')) for file in sys.argv[1:]]"
    subprocess.run([sys.executable, "-c", script, *PICKLES], check=True)


@pytest.mark.parametrize("kind", released.INTERRUPTED)
def test_a_checkpoint_resumes_to_the_result_of_its_release(kind, tmp_path):
    release = SAMPLES / "release-2"
    folder = shutil.copytree(release / "checkpoints" / kind, tmp_path / kind)
    _, run = released.INTERRUPTED[kind]
    loops = {file.parent.parent for file in folder.rglob("manifest.json")}
    with on_message("Going on from", lambda: None) as heard:
        found = run(checkpoint=folder)
    assert sum(line.startswith("Going on from") for line in heard) == len(loops)
    assert released.outcome(found) == promised(release)["outcomes"][kind]

"""Compiling kernels, and keeping them on disk."""

import ast
import hashlib
import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.experimental import jitclass
from numba.extending import is_jitted

import sparseap
from sparseap.kernels import ahead
from sparseap.kernels.jit import kernel
from sparseap.kernels.sparse import count_shared
from tests.graphs import blobs
from tests.paths import ROOT

CALLEE = """
from sparseap.kernels.jit import kernel

@kernel
def step(x):
    return x + {step}
"""
CALLER = """
from callee import step
from sparseap.kernels.jit import kernel

@kernel
def twice(x):
    return step(step(x))
"""
RUN = """
import logging
logging.basicConfig(level="INFO")
{before}
from caller import twice
{after}
print(twice(0), "loaded" if twice.stats.cache_hits else "compiled")
"""
AHEAD = """
import time, psutil
from sparseap.kernels.ahead import LATER, compiling_ahead, lacks_code, signature_of
with compiling_ahead():
    while lacks_code(LATER[0]):
        time.sleep(0.05)
assert not psutil.Process().children()
with compiling_ahead():
    assert not psutil.Process().children()
LATER[0].compile(signature_of(LATER[0]))
assert LATER[0].stats.cache_hits
"""
TABLE = "import numpy as np; TABLE = np.arange(9)"
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"


def python(script, cache, **options):
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    command = sys.executable, "-c", script
    done = subprocess.run(command, capture_output=True, text=True, env=env, **options)
    assert done.returncode == 0, done.stderr
    return done


class TwoKernels:
    """One calls the other, which is in another file. Each run is a new process."""

    def __init__(self, folder):
        self.sources = folder / "sources"
        self.cache = folder / "cache"
        self.sources.mkdir()
        (self.sources / "caller.py").write_text(CALLER)
        self.edit_callee(step=1)

    def edit_callee(self, step):
        (self.sources / "callee.py").write_text(CALLEE.format(step=step))

    def run(self, before="", after=""):
        done = python(RUN.format(before=before, after=after), self.cache, cwd=self.sources)
        self.log = done.stderr
        return done.stdout.strip()

    def files(self):
        return [file for file in self.cache.rglob("*") if file.is_file()]


@pytest.fixture
def kernels(tmp_path):
    return TwoKernels(tmp_path)


def test_a_changed_callee_is_compiled_again_and_the_old_code_removed(kernels):
    assert kernels.run() == "2 compiled"
    assert kernels.run() == "2 loaded"
    kernels.edit_callee(step=2)
    assert kernels.run() == "4 compiled"
    assert len(kernels.files()) == 2


def test_code_is_not_kept_if_its_sources_change_under_it(kernels):
    assert kernels.run(after="open('callee.py', 'a').write('# Edited.')") == "2 compiled"
    assert not kernels.files()


def test_damaged_files_are_replaced(kernels):
    kernels.run()
    emptied, flipped = sorted(kernels.files())
    emptied.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert kernels.run() == "2 compiled"
    assert kernels.run() == "2 loaded"


def test_a_full_disk_does_not_end_a_run(kernels):
    assert kernels.run(before=FULL_DISK) == "2 compiled"
    assert kernels.log.count("Cannot keep the compiled kernels") == 1
    assert not kernels.files()


@pytest.mark.parametrize(
    "missing",
    [
        "caching.CompileResultCacheImpl",
        "compiler.CompileResult._reduce",
        "dispatcher._DispatcherBase.get_call_template",
    ],
)
def test_kernels_work_on_a_numba_that_lacks_a_private_part(missing, monkeypatch):
    def add(x, y):
        return x + y

    with monkeypatch.context() as patch:
        patch.delattr(f"numba.core.{missing}")
        patch.setattr("sparseap.kernels.jit.KernelCache.load_overload", lambda *_: None)
        assert kernel(add)(1, 2) == 3


def test_kernels_use_nothing_that_the_cache_does_not_go_by():
    harmless = "sparseap.kernels", "sparseap.arrays", "sparseap.progress", "sparseap.processes"
    for file in (ROOT / "sparseap").rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text()))
        modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        if file.is_relative_to(ROOT / "sparseap/kernels"):
            assert all(x.startswith(harmless) for x in modules if x.startswith("sparseap")), file
        else:
            assert "sparseap.kernels.jit" not in modules, file


def test_only_a_run_that_compiles_says_so(tmp_path):
    script = (
        "import logging, sys, sparseap.kernels.hashing as h; "
        "logging.basicConfig(level='INFO', stream=sys.stdout); h.uniform(1, 2, 3)"
    )
    assert python(script, tmp_path).stdout.count("Compiling kernels. They are kept") == 1
    assert python(script, tmp_path).stdout == ""


def test_a_helper_does_not_say_that_kernels_cannot_be_kept(tmp_path):
    script = (
        "import logging, sys, numba, numpy, sparseap.kernels.sorting as s; "
        "logging.basicConfig(level='INFO', stream=sys.stdout); "
        "s.line_up(numpy.zeros(1, 'i4'))"
    )
    assert python(script, tmp_path).stdout.count("Compiling kernels") == 1


def test_only_a_constant_index_counts_from_the_end():
    @kernel
    def last_and_at(values, index):
        return values[-1], values[index]

    if os.environ.get("NUMBA_BOUNDSCHECK"):
        pytest.skip("the look-up would be refused")
    assert last_and_at(np.arange(5)[1:], -1) == (4, 0)


def test_a_negative_index_can_be_caught(kernels):
    (kernels.sources / "callee.py").write_text(CALLEE.format(step="TABLE[x - 1]") + TABLE)
    check = "import os; os.environ['NUMBA_BOUNDSCHECK'] = '1'"
    with pytest.raises(AssertionError, match="IndexError"):
        kernels.run(before=check)


def test_other_code_compiles_as_ever():
    """numba makes a jitclass's constructor in no module."""

    @jitclass([("value", numba.int64)])
    class Box:
        def __init__(self, value):
            self.value = value

    sparseap.cluster(blobs())
    assert Box(3).value == 3


def test_no_kernel_is_compiled_twice():
    """Except for float32 and float64. The cache has all that any test's process compiled."""
    matrix = blobs()
    for writeable in True, False:
        matrix.flags.writeable = writeable
        sparseap.cluster(matrix, n_clusters=3, refine="search")
    sparseap.cluster(matrix, damping=np.float32(0.9))
    modules = [module for name, module in sys.modules.items() if name.startswith("sparseap.")]
    kernels = {each for module in modules for each in vars(module).values() if is_jitted(each)}
    assert len(kernels) > 40
    for each in kernels:
        files = each.stats.cache_path.glob(f"{each.__module__}.{each.__name__}.*")
        kinds = {kept_signature(file).replace("float32", "float64") for file in files}
        if each is count_shared:  # SciPy chooses the integers, and a copy would cost too much.
            kinds = {kind.replace("int32", "int64") for kind in kinds}
        assert len(kinds) <= 1, each


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
def test_a_second_process_compiles_what_a_run_will_need(tmp_path):
    sparseap.cluster(blobs(), refine="search", max_iter=1)
    assert all(ahead.signature_of(each) in each.signatures for each in ahead.LATER)
    python(AHEAD, tmp_path, timeout=120)


def kept_signature(file):
    parts = pickle.loads(file.read_bytes()[hashlib.sha256().digest_size :])
    [signature] = (part for part in parts if isinstance(part, numba.core.typing.Signature))
    return str(signature.args)

"""What is written leaks nothing, and replaces nothing that it should not."""

import contextlib
import os
import resource
import signal
import stat
import subprocess
import sys
import traceback
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import sparseap
from sparseap.errors import redacted_url
from sparseap.io.files import locate
from sparseap.io.store import place_for
from tests.graphs import blobs, to_table, to_text
from tests.processes import free_port, listens, on_message, started, wait_for

CLUSTER = "cluster", "edges.tsv", "--preference", -50


@pytest.fixture(autouse=True)
def _edges(command):
    usual = os.umask(0o022)
    Path("edges.tsv").write_text(to_text(to_table(blobs(9))))
    yield
    os.umask(usual)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("ftp://ann@example.org:p@ss word@host:21/a", "ftp://ann@example.org:***@host:21/a"),
        ("zip://a.tsv::sftp://ann:word@host/g.zip", "zip://a.tsv::sftp://ann:***@host/g.zip"),
        ("https://token@host/a.csv", "https://***@host/a.csv"),
        ("https://host/a.csv?sv=2&sig=a%2Fb", "https://host/a.csv?sv=***&sig=***"),
        ("http://host:8000/@ann/a.csv", None),
        ("abfs://container@account/part-?.csv", None),
        ("C:/data/a=b?c=d@e", None),
    ],
)
def test_what_is_hidden_of_a_url(url, shown):
    assert redacted_url(url) == (shown or url)


@contextlib.contextmanager
def serving(protocol):
    """This folder, on loopback. Yields a pattern for its URLs, with the secret hunter2."""
    port = free_port()
    if protocol == "ftp":
        line = "pyftpdlib", "-i", "127.0.0.1", "-p", port, "-u", "ann", "-P", "hunter2", "--write"
        pattern = f"ftp://ann:hunter2@127.0.0.1:{port}/{{}}"
    else:
        line = "http.server", port, "--bind", "127.0.0.1"
        pattern = f"http://127.0.0.1:{port}/{{}}?signature=hunter2"
    with started("python", "-m", *line, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL):
        wait_for(lambda: listens(port))
        yield pattern


@pytest.mark.parametrize("protocol", ["ftp", "http"])
def test_no_secret_is_written_or_printed(protocol, command):
    Path("numbers.txt").write_text("2\n" * 9)
    Path("ids.txt").write_text("1\n")
    with serving(protocol) as pattern:
        url = pattern.format
        files = "--point-weights", url("numbers.txt"), "--keep", url("ids.txt")
        outcomes = [command(*CLUSTER, *files, "--init", url("ids.txt"), "-o", "r.parquet")]
        assert outcomes[0].status == 0, outcomes[0].err
        outcomes += [command("info", "r.parquet"), command("report", "r.parquet")]
        for option in "--preference", "--point-weights", "--keep", "--init", "--seed", "-o":
            outcomes.append(command(*CLUSTER, option, url("missing/file.csv")))
            assert outcomes[-1].status == 2
        outcomes += [command("cluster", url(name)) for name in ("missing", "r.parquet", "*.gz")]
        for function in sparseap.cluster, sparseap.load, sparseap.status:
            with pytest.raises((sparseap.InputError, OSError)) as raised:
                function(url("missing.parquet"))
            assert "hunter2" not in "".join(traceback.format_exception(raised.value))
        assert "hunter2" not in repr(locate(url("edges.tsv")))
    assert not [each for each in outcomes if "hunter2" in each.out + each.err]
    assert not [file for file in Path().iterdir() if b"hunter2" in file.read_bytes()]


def test_a_password_that_cannot_be_parsed_is_not_quoted(command):
    status, _, err = command("cluster", "ftp://ann:hunter/2@127.0.0.1/edges.tsv")
    assert (status, "%2F" in err, "hunter" in err) == (2, True, False)


def test_scratch_files_and_checkpoints_are_private():
    Path("saved").mkdir()
    modes = []

    def look():
        modes.extend(map(mode, filter(Path.is_dir, Path().glob(".sparseap-*"))))

    with on_message("Iteration", look):
        sparseap.cluster_points([[0], [1], [5]], workdir=".", checkpoint="saved")
    sparseap.cluster(blobs(9), checkpoint="new")
    assert set(modes) == set(map(mode, ["new", *Path("saved").iterdir()])) == {0o700}


@pytest.mark.parametrize("name", ["r.csv", "r.parquet"])
def test_an_output_keeps_its_mode_and_its_link(name, command):
    command(*CLUSTER, "-o", name)
    assert mode(name) == 0o644
    os.chmod(name, 0o600)
    Path("elsewhere").mkdir()
    os.symlink(f"../{name}", link := f"elsewhere/{name}")
    assert command("cluster", "edges.tsv", "--clusters", 2, "-o", link).status == 0
    assert (mode(name), os.path.islink(link), sparseap.info(name)["clusters"]) == (0o600, True, 2)


def test_a_store_that_is_overwritten_keeps_its_mode():
    sparseap.import_graph(blobs(9), "store")
    os.chmod("store/manifest.json", 0o600)
    sparseap.import_graph(blobs(6), "store", overwrite=True)
    assert {mode(file) for file in Path("store").rglob("*.*")} == {0o600}


def test_an_output_goes_through_a_pipe(command):
    os.mkfifo("pipe.parquet")
    with open("copy.parquet", "wb") as copy, subprocess.Popen(["cat", "pipe.parquet"], stdout=copy):
        assert command(*CLUSTER, "-o", "pipe.parquet").status == 0
    assert Path("pipe.parquet").is_fifo()
    assert len(pq.read_table("copy.parquet")) == 9


def test_standard_output_gets_the_rows_alone():
    Path("log").write_text("earlier\n")
    line = sys.executable, "-m", "sparseap", *map(str, CLUSTER), "--output-format", "idx"
    with open("log", "ab") as log:
        done = subprocess.run([*line, "-o", "/dev/stdout"], stdout=log, stderr=subprocess.PIPE)
    assert b"net similarity" in done.stderr
    first, *rows = Path("log").read_text().splitlines()
    assert (first, len(rows)) == ("earlier", 9)


def test_a_report_that_is_not_named_replaces_only_a_report(command):
    command(*CLUSTER, "-o", "r.parquet")
    assert [command("report", "r.parquet").status for _ in range(2)] == [0, 0]
    Path("report.html").write_text("<p>my thesis</p>")
    assert "name a page with -o" in command("report", "r.parquet").err
    assert Path("report.html").read_text() == "<p>my thesis</p>"


def test_a_job_replaces_no_strangers_file_with_its_status(client):
    Path("r.csv.status.json").write_text('{"mine": true}')
    with pytest.raises(sparseap.InputError, match="already exists"):
        sparseap.submit("edges.tsv", "r.csv", client=client)


def test_the_draft_of_a_killed_run_goes_with_the_next(command):
    script = """if True:
        import os
        from sparseap.io.files import locate
        from sparseap.io.temporary import output_file
        with output_file(locate("r.csv")) as stream:
            stream.write(b"half" * 9999)
            os.kill(os.getpid(), 9)
    """
    subprocess.run([sys.executable, "-c", script])
    assert list(Path().glob(".sparseap-*"))
    command(*CLUSTER, "-o", "r.csv")
    assert sorted(os.listdir()) == ["edges.tsv", "r.csv"]


def test_a_failed_write_names_its_file():
    result = sparseap.cluster(blobs(300), preference=-50)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (999, usual[1]))
    try:
        for name in "r.csv", "r.parquet":
            with pytest.raises(OSError, match=f"cannot write '{name}': File too large"):
                result.save(name)
        with pytest.raises(OSError, match="cannot write 'store/"):
            sparseap.import_graph(blobs(300), "store")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert os.listdir() == ["edges.tsv"]


def test_a_store_that_a_live_run_is_writing_is_left_to_it():
    script = """if True:
        from sparseap.io.files import locate
        from sparseap.io.store import place_for
        with place_for(locate("store"), False):
            print(flush=True)
            input()
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(sys.executable, "-c", script, **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGSTOP)
        for overwrite in False, True:
            with pytest.raises(sparseap.InputError, match="another run is writing store"):
                sparseap.import_graph(blobs(9), "store", overwrite=overwrite)
        process.kill()
        process.wait()
    assert sparseap.import_graph(blobs(9), "store")["points"] == 9


def test_without_locks_a_store_is_taken_over_only_when_asked(tmp_path):
    url = f"memory://{tmp_path.name}/store"
    with contextlib.suppress(KeyboardInterrupt), place_for(locate(url), False):
        with pytest.raises(sparseap.InputError, match="may still be writing"):
            sparseap.import_graph(blobs(9), url)
        sparseap.import_graph(blobs(9), url, overwrite=True)
        raise KeyboardInterrupt
    assert sparseap.info(url)["points"] == 9

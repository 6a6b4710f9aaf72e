"""Every kind of location as a URL, on an S3-compatible server that the test starts."""

import fsspec
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import sparseap
from tests.graphs import blobs, to_table, to_text
from tests.locations import assert_paths_are_no_patterns
from tests.processes import (
    assert_same,
    assert_saved,
    free_port,
    listens,
    local_cluster,
    started,
    wait_for,
)

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")


@pytest.fixture(scope="module")
def s3():
    for package in "moto", "flask", "s3fs":
        pytest.importorskip(package)
    port = free_port()
    with (
        pytest.MonkeyPatch.context() as patch,
        started("moto_server", "-H", "127.0.0.1", "-p", port),
    ):
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.delenv("AWS_PROFILE", raising=False)
        for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
            patch.setenv(name, "testing")
        wait_for(lambda: listens(port))
        fs = fsspec.filesystem("s3", use_listings_cache=False)
        fs.mkdir("bucket")
        yield fs


def test_threads_read_and_write_urls(s3, small_pieces):
    s3.pipe("bucket/a/edges.tsv", to_text(to_table(blobs(30))).encode())
    sparseap.import_graph("s3://bucket/a/edges.tsv", "s3://bucket/a/store")
    options = {"checkpoint": "s3://bucket/a/saved", "checkpoint_every": 10}
    sparseap.cluster("s3://bucket/a/store", max_iter=30, **options)
    result = sparseap.cluster("s3://bucket/a/store", checkpoint=options["checkpoint"])
    result.save("s3://bucket/a/out.csv")
    assert result.resumed_from == 30
    assert_same(result, sparseap.cluster(blobs(30)))
    assert len(s3.cat("bucket/a/out.csv").splitlines()) == 31
    assert s3.ls("bucket/a") == [
        f"bucket/a/{n}" for n in ("edges.tsv", "out.csv", "saved", "store")
    ]
    assert len(s3.ls("bucket/a/saved")) == 2


def test_the_markers_of_folders_are_no_files(s3, tmp_path):
    to_table(blobs(30)).to_pandas().to_parquet(tmp_path / "edges")
    for marker in "m/", "m/more/", "m/more_$folder$":
        s3.call_s3("put_object", Bucket="bucket", Key=marker, Body=b"")
    s3.put_file(tmp_path / "edges", "bucket/m/more/part-0.parquet")
    for path in "s3://bucket/m", "s3://bucket/m/", "s3://bucket/m/more/*":
        assert sparseap.cluster(path).edges == 30 * 29


def test_what_is_written_or_removed_is_no_pattern(s3):
    assert_paths_are_no_patterns("s3://bucket/patterns")


def test_a_job_lives_in_a_bucket(s3):
    with s3.open("bucket/b/edges/part.parquet", "wb") as file:
        pq.write_table(to_table(blobs()), file)
    output, options = "s3://bucket/b/out.parquet", {"blocks": 2, "max_iter": 40}
    with local_cluster() as client:
        sparseap.submit(
            "s3://bucket/b/edges", output, client=client, checkpoint_every=20, **options
        )
        wait_for(lambda: sparseap.status(output)["state"] not in ("queued", "running"))
        assert sparseap.status(output)["error"] is None
        wait_for(lambda: len(s3.ls("bucket/b")) == 3)
    with s3.open(output) as file:
        assert_saved(file, sparseap.cluster(blobs(), **options))


@pytest.mark.parametrize("name", ["edges.parquet", "edges.csv"])
def test_an_input_is_downloaded_about_once(name, s3, monkeypatch, tmp_path):
    monkeypatch.setattr("sparseap.readers.parquet._REMOTE_BUFFER", 1 << 16)
    monkeypatch.setattr("sparseap.readers.text.STRETCH_BYTES", 1 << 22)
    table = to_table(blobs(400), [f"{n:030}" for n in range(400)])
    if name == "edges.csv":
        pyarrow.csv.write_csv(table, tmp_path / name)
    else:  # The first page of each column is read twice, so it must be as small a share as usual.
        pq.write_table(table, tmp_path / name, use_dictionary=False, data_page_size=1 << 14)
    s3.put_file(tmp_path / name, f"bucket/c/{name}")

    downloaded = []
    call = type(s3)._call_s3

    async def metered(self, method, *arguments, **options):
        reply = await call(self, method, *arguments, **options)
        downloaded.append(reply["ContentLength"] if method == "get_object" else 0)
        return reply

    monkeypatch.setattr(type(s3), "_call_s3", metered)
    summary = sparseap.import_graph(f"s3://bucket/c/{name}", tmp_path / "store")
    assert summary["edges"] == 400 * 399
    assert 0.9 < sum(downloaded) / (tmp_path / name).stat().st_size < 1.3


def test_a_damaged_footer_is_an_error(s3, tmp_path):
    for data in b"PAR1", b"PAR1" + bytes(20) + b"\x09\0\0\0PAR1", b"PAR1\xff\xff\0\0PAR1":
        s3.pipe("bucket/d/edges.parquet", data)
        with pytest.raises(sparseap.InputError, match="is damaged, or is not Parquet"):
            sparseap.import_graph("s3://bucket/d/edges.parquet", tmp_path / "store")


def test_a_mistyped_bucket_is_an_error_and_is_not_created(s3):
    with pytest.raises(sparseap.InputError, match="cannot write to s3://bukcet/store"):
        sparseap.import_graph(blobs(), "s3://bukcet/store")
    assert s3.ls("") == ["bucket"]

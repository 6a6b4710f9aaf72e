"""What the tests share with the examples in docstrings, which run as tests too."""

import pytest

from tests.processes import local_cluster, wait_for_jobs


@pytest.fixture(scope="session")
def client():
    """Two worker processes, on loopback."""
    with local_cluster() as client:
        yield client


@pytest.fixture(autouse=True)
def _example(request):
    """An example runs in an empty folder, without a screen, and with a `client` if it names one."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    from matplotlib import pyplot

    example = request.node.dtest
    if any("client=client" in line.source for line in example.examples):
        example.globs["client"] = request.getfixturevalue("client")
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")
    wait_for_jobs()

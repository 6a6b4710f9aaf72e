"""Whether a job is alive, whatever its driver's clock says."""

import dataclasses
from datetime import UTC, datetime, timedelta

import pytest

import sparseap
from sparseap.io.files import locate
from sparseap.io.jobs import FORMAT, JobFiles, Status


class Driver:
    """Stands in for the watcher's `time`, and beats while the watcher sleeps."""

    def __init__(self, output, hours_ahead):
        self.output = output
        self.started = datetime.now(UTC) + timedelta(hours=hours_ahead)
        self.seconds = 0
        self.state = "running"
        self.alive = True
        self.beat()

    def beat(self):
        updated = self.started + timedelta(seconds=int(self.seconds))
        status = Status("job", self.state, updated.isoformat())
        FORMAT.write(JobFiles(locate(self.output)).status, dataclasses.asdict(status))

    def monotonic(self):
        return self.seconds

    def sleep(self, seconds):
        self.seconds += seconds
        if self.alive:
            self.beat()

    def look(self):
        """The state that a user is told, and the whole seconds that it took."""
        before = self.seconds
        state = sparseap.status(self.output)["state"]
        return state, round(self.seconds - before)


@pytest.fixture(params=[-5, 5])
def driver(request, tmp_path, monkeypatch):
    driver = Driver(tmp_path / "out.csv", hours_ahead=request.param)
    monkeypatch.setattr("sparseap.io.jobs.time", driver)
    return driver


def test_a_live_job_is_running(driver):
    assert driver.look() == ("running", 1)
    driver.sleep(10)
    assert driver.look() == ("running", 0)


def test_a_silent_job_is_lost_until_it_beats_again(driver):
    driver.alive = False
    assert driver.look() == ("lost", 30)
    assert driver.look() == ("lost", 0)
    driver.alive = True
    driver.sleep(1)
    assert driver.look() == ("running", 0)


def test_a_beat_of_unknown_age_proves_nothing(driver):
    driver.look()
    driver.sleep(10)
    driver.alive = False
    driver.sleep(1000)
    assert driver.look() == ("lost", 30)


def test_a_job_may_end_while_it_is_watched(driver):
    driver.state = "finished"
    assert driver.look() == ("finished", 0)

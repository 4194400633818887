"""`skywatch run` with every job, killed and started again. test/container does the same to the image."""

import pytest

from support.all_jobs import AllJobs, kill_with_children
from support.entry import Entry


class Service:
    """The command, as support.all_jobs drives it."""

    def __init__(self, entry):
        self.entry, self.process = entry, None

    def start(self):
        self.process = self.entry.capture(command="run")

    def kill(self):
        kill_with_children(self.process.pid)
        self.process.wait()

    def query(self, sql):
        return self.entry.run("query", "-jsonlines", sql)

    def health(self):
        return self.entry.run("health")


@pytest.mark.both_versions
def test_every_job_carries_on_after_a_kill(version, net, tmp_path):
    jobs = AllJobs(net, tmp_path / "rules")
    with Entry(version, tmp_path, net.settings() | jobs.settings()) as entry:
        service = Service(entry)
        jobs.survive_a_kill(service)

        service.process.terminate()
        assert service.process.wait(60) == 0
        assert [line for line in entry.log() if line["level"] == "error"] == []

"""A server of someone else's making, in a child process that takes commands as lines of JSON."""

import json
import os
import subprocess
from pathlib import Path

from support.paths import ROOT

KIT = ROOT / "test/refnet"
REFNET_HOME = Path(os.environ.get("REFNET_HOME") or Path.home() / ".cache/skywatch-refnet")


def installed(name):
    path = REFNET_HOME / name
    assert path.exists(), f"{path} is missing: run test/refnet/setup.sh"
    return path


class Peer:
    """The child prints its URL first, and ends when its input does."""

    def __init__(self, command, folder):
        self.stderr = folder / "stderr"
        with self.stderr.open("w") as stderr:
            # A bare environment: these servers read variables that name outside hosts.
            self.process = subprocess.Popen(
                command, cwd=folder, env={}, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=stderr, text=True
            )
        self.url = self.answer()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    def command(self, name, /, **arguments):
        print(json.dumps([name, arguments]), file=self.process.stdin, flush=True)
        return self.answer()

    def answer(self):
        line = self.process.stdout.readline()
        assert line, self.stderr.read_text()
        return json.loads(line)

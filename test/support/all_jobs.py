"""A service with a capture, a watch, an Ozone sync, a rules file and a labeler, which is killed and started again.

The service is any object with these methods, so that the command and the container share the scenario:

| Method | Does |
|---|---|
| start() | Starts it on the same database each time, and returns once it is healthy |
| kill() | Ends all of its processes with SIGKILL |
| query(sql) | Runs `skywatch query -jsonlines`, and returns the finished process |
| health() | Runs `skywatch health`, likewise |
"""

import json
import time
from contextlib import closing, suppress

import psutil

from support.consumer import Consumer, is_signed
from support.duck import eventually
from support.firehose import Firehose
from support.own_labeler import OwnLabeler
from support.ozone import Ozone

JOBS = ["capture", "ozone_sync", "rules", "serve", "watch"]
RULE = """
[rules.{word}]
kind = "post"
mode = "live"
condition = "contains(text, '{word}')"
action = "label"
value = "spam"
"""


def kill_with_children(pid):
    """As an engine kills a container: no process lives to tidy up after another."""
    parent = psutil.Process(pid)
    processes = [parent, *parent.children(recursive=True)]
    for send in (psutil.Process.suspend, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                send(process)
    eventually(lambda: all(map(has_ended, processes)))


def has_ended(process):
    """A zombie's other threads may still hold its files."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    except psutil.NoSuchProcess:
        return True


class AllJobs:
    """Writes rules.toml into `rules_folder`, and remembers all that it does on the network."""

    def __init__(self, net, rules_folder):
        self.net, self.rules_file = net, rules_folder / "rules.toml"
        self.labeler, self.firehose, self.ozone, self.own = net.labeler(), Firehose(net), Ozone(net), OwnLabeler(net)
        self.own.declare("spam")
        # The watch does not see the second host, so only the capture brings its posts.
        self.near, self.far = net.account(), net.account(pds=net.add_pds())
        self.labeled, self.watched, self.matched = [], [], []
        rules_folder.mkdir(exist_ok=True)
        rules_folder.chmod(0o755)
        self.write_rules("coins")

    def settings(self, rules_path=None):
        """To add to the network's own. `rules_path` is where the service sees the file, if that is elsewhere."""
        return {
            **self.own.settings(),
            **self.ozone.admin_settings(),
            "WSS_URL": self.labeler.url,
            "SKYWATCH_WATCH_URL": self.firehose.url,
            "SKYWATCH_WATCH_SAMPLE": "1",
            "SKYWATCH_OZONE_SYNC": "true",
            "SKYWATCH_RULES_PATH": str(rules_path or self.rules_file),
            "SKYWATCH_ACT_THROUGH": "labeler",
            "SKYWATCH_LABEL_RATE": "none",
        }

    def write_rules(self, *words):
        """A rule for each word, which labels the posts that have it."""
        draft = self.rules_file.with_suffix(".draft")
        draft.write_text("".join(RULE.format(word=word) for word in words))
        draft.chmod(0o644)
        draft.replace(self.rules_file)

    def act(self, rounds, word="coins"):
        """Gives every job something to do, with a post that the rule for `word` matches in each round."""
        for _ in range(rounds):
            labeled = self.net.post(self.far, "labeled")
            matched, plain = self.net.post(self.near, f"free {word}"), self.net.post(self.near, "harmless")
            self.labeler.label(labeled, "rude")
            self.ozone.emit(labeled, "modEventEscalate")
            self.labeled.append(labeled["uri"])
            self.watched += [matched["uri"], plain["uri"]]
            self.matched.append(matched["uri"])

    def expect_everything(self, service):
        """Waits until each job has stored all that it was given, once. Returns the labeler's stream."""
        expected = {
            f"SELECT uri FROM labels WHERE src = '{self.labeler.did}'": self.labeled,
            "SELECT uri FROM posts": self.labeled + self.watched,
            "SELECT id FROM ozone_events": [event["id"] for event in self.ozone.events()],
            "SELECT subject FROM rule_actions WHERE state = 'sent'": self.matched,
            "SELECT uri FROM issued_labels": self.matched,
            "SELECT job FROM skywatch_status() WHERE state = 'live'": JOBS,
        }
        for sql, values in expected.items():
            expect(service, sql, values)
        consumer = Consumer(self.own.url, cursor=0)
        with closing(consumer.socket):
            served = consumer.take(len(self.matched))
        assert sorted(label["uri"] for _, label in served) == sorted(self.matched)
        assert [seq for seq, _ in served] == sorted({seq for seq, _ in served})
        assert all(is_signed(label, self.own.secret) for _, label in served)
        return served

    def survive_a_kill(self, service):
        service.start()
        # A new watch starts from the present, so it must be listening before anything is posted.
        expect(service, "SELECT job FROM skywatch_status() WHERE state = 'live'", JOBS)
        self.act(5)
        served_before = self.expect_everything(service)

        # Some of the first lot is under way at the kill, and all of the second comes while it is down.
        self.act(10)
        service.kill()
        assert service.health().returncode != 0
        self.act(5)
        service.start()
        self.expect_everything(service)

        self.write_rules("coins", "followers")
        expect(service, "SELECT name FROM rules", ["coins", "followers"])
        self.act(2, "coins")
        self.act(2, "followers")
        served = self.expect_everything(service)

        assert served[: len(served_before)] == served_before
        assert service.health().returncode == 0


def expect(service, sql, values, seconds=60):
    """Polls until the query's one column holds just these values. The time is a bound, not a measurement."""
    deadline = time.monotonic() + seconds
    while True:
        done = service.query(sql)
        assert done.returncode == 0, done.stderr
        found = sorted(value for line in done.stdout.splitlines() if line for value in json.loads(line).values())
        if found == sorted(values):
            return
        assert time.monotonic() < deadline, f"{sql} gives {found}, not {sorted(values)}"
        time.sleep(0.2)

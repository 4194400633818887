"""`make run` on a network that is shaped like the real one, with the descriptors that a Mac gives a process."""

import http.client
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import pytest

from support.author import Author
from support.documents import document
from support.duck import Shell, environment
from support.media import sha256
from support.paths import CACHE, DUCKDB_VERSIONS, EXTENSION, ROOT
from support.pictures import png
from support.simnet import POST, PROFILE, images
from support.skyware import Skyware

DESCRIPTORS = 256
SLOW_HOSTS, ACCOUNTS_EACH, LATENCY_MS = 300, 4, 300
BACKLOG = 50_000
METRICS_PORT = 9100
# Bounds in seconds, not measurements.
PATIENCE, LONGEST_STALL = 180, 30


class Population:
    """Accounts on every kind of host, and what a capture of their labels must hold."""

    def __init__(self, internet):
        self.internet = internet
        self.profiles, self.posts, self.pictures, self.gone = {}, {}, set(), set()
        self.labeled_records = []

    def publish(self, did, handle, pds, **labeler):
        self.internet.page("directory.refnet", f"/{did}", json.dumps(document(did, handle, pds, **labeler)))

    def add_account(self, did, handle, pds, name):
        self.publish(did, handle, pds)
        prove = self.internet.handle_by_dns if len(self.profiles) % 2 else self.internet.handle_by_https
        prove(handle, did)
        self.profiles[did] = (handle, True, name)

    def add_post(self, post, text, picture):
        self.labeled_records.append(post)
        self.posts[post["uri"]] = (post["cid"], text)
        self.pictures.add((post["uri"], sha256(picture), "hashed"))

    def add_deleted(self, post):
        self.labeled_records.append(post)
        self.gone.add(post["uri"])

    def on_the_reference_pds(self, reference):
        pds = self.internet.host("reference.refnet", reference.pds)
        for name in ("ada", "ben", "cy"):
            author, picture = Author(reference), png(name)
            author.put(PROFILE, "self", displayName=name)
            self.add_account(author.did, f"{name}.reference.refnet", pds, name)
            blob = author.ask("repo.uploadBlob", picture, **{"content-type": "image/png"})["blob"]
            self.add_post(author.post(name, embed=images(blob)), name, picture)
        # The AppView may show a deleted post for a moment longer, so this one never existed.
        self.add_deleted({"uri": f"at://{author.did}/{POST}/3aaaaaaaaaaaa"})

    def on_arroba(self, arroba, net):
        pds, originals = (self.internet.host(name, arroba.url) for name in ("bridge.refnet", "fediverse.refnet"))
        for number in range(30):
            did, text = arroba.account(net), f"bridged {number}"
            name = text if number % 3 else None
            if name:
                arroba.profile(did, displayName=name)
            self.add_account(did, f"user{number}.bridge.refnet", pds, name)
            embed = images(arroba.blob(picture := png(text), originals))
            self.add_post(arroba.post(did, text, embed=embed, aspect=0.5625), text, picture)
        arroba.delete(deleted := arroba.post(did, "deleted"))
        self.add_deleted(deleted)

    def on_slow_hosts(self, net):
        for host in range(SLOW_HOSTS):
            url, domain = net.add_pds(), f"host{host}.refnet"
            net.set_service(url, latency_ms=LATENCY_MS)
            pds = self.internet.host(f"pds.{domain}", url)
            for number in range(ACCOUNTS_EACH):
                did, name = net.account(pds=url), f"user {number} of {domain}"
                net.profile(did, displayName=name)
                self.add_account(did, f"user{number}.{domain}", pds, name)
            picture = png(domain, side=32)
            self.add_post(net.post(did, domain, embed=images(net.blob(did, picture))), domain, picture)

    def labels(self):
        """The accounts come last, so that a replay that is cut short loses content."""
        records = itertools.islice(itertools.cycle(self.labeled_records), BACKLOG - len(self.profiles))
        return [subject | {"val": "spam"} for subject in (*records, *({"uri": did} for did in self.profiles))]


@contextmanager
def make_run(namespace, folder, settings, *variables):
    """Runs in a folder of its own, so that the clone's .env and data stay out of it. Leaving presses Ctrl-C."""
    for name in ("Makefile", "scripts", "test"):
        (folder / name).symlink_to(ROOT / name)
    make = ["make", "--old-file=release", "run", f"PYTHON={sys.executable}", f"SKYWATCH_CACHE={CACHE}", *variables]
    # The hard limit too, so that raising the soft one is no way out.
    command = namespace.inside("prlimit", f"--nofile={DESCRIPTORS}:{DESCRIPTORS}", *make)
    env = environment(folder, settings | {"PATH": os.environ["PATH"], "SKYWATCH_EXTENSION": EXTENSION})
    with (folder / "printed").open("w") as printed:
        streams = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": printed}
        process = subprocess.Popen(command, cwd=folder, env=env, start_new_session=True, **streams)
    try:
        yield process
        os.killpg(process.pid, signal.SIGINT)
        process.wait(60)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def metrics(namespace):
    """Empty while nothing answers."""
    with closing(http.client.HTTPConnection("127.0.0.1", METRICS_PORT)) as connection:
        connection.sock = namespace.new_socket()
        connection.sock.settimeout(10)
        try:
            connection.sock.connect(("127.0.0.1", METRICS_PORT))
            connection.request("GET", "/metrics")
            text = connection.getresponse().read().decode()
        except OSError:
            return {}
    return {name: float(value) for name, value in re.findall(r"^skywatch_(\w+)\S* (\S+)$", text, re.MULTILINE)}


def wait_until_done(internet, process, printed):
    """Returns the last metrics. It also ends on a stall, since the database then tells best what went wrong."""
    deadline, progress, progress_at = time.monotonic() + PATIENCE, None, time.monotonic()
    while True:
        time.sleep(0.5)
        assert process.poll() is None, printed.read_text()
        latest, now = metrics(internet.namespace), time.monotonic()
        position = (latest.get("cursor"), latest.get("queue_length"))
        if (seen := (position, len(internet.visits), internet.dns.queries)) != progress:
            progress, progress_at = seen, now
        if now > deadline or now - progress_at > (2 if position == (BACKLOG, 0) else LONGEST_STALL):
            return latest


@pytest.mark.parametrize("version", DUCKDB_VERSIONS[:1])
def test_make_run_loses_nothing(version, reference, arroba, net, internet, tmp_path):
    people = Population(internet)
    people.on_the_reference_pds(reference)
    people.on_arroba(arroba, net)
    people.on_slow_hosts(net)
    settings = internet.settings("https://directory.refnet") | {
        "SKYWATCH_APPVIEW": internet.host("appview.refnet", reference.appview),
        "SKYWATCH_METRICS_ADDRESS": METRICS_PORT,
    }

    with Skyware(net, tmp_path / "labeler", people.labels()) as labeler:
        pds, endpoint = internet.host("pds.refnet", net.pds), internet.host("stream.labeler.refnet", labeler.url)
        people.publish(labeler.did, "labeler.refnet", pds, labeler=endpoint, label_key=labeler.key)
        internet.handle_by_dns("labeler.refnet", labeler.did)
        variables = ("LABELER=labeler.refnet", f"DUCKDB_VERSION={version}")
        with make_run(internet.namespace, tmp_path, settings, *variables) as process:
            last_metrics = wait_until_done(internet, process, tmp_path / "printed")

    with Shell(version, tmp_path, {}, "data/skywatch.duckdb", load=False) as db:
        assert db.count("hydration WHERE reason LIKE '%Too many open files%'") == 0
        assert db.rows("SELECT sig_status, count(*) FROM labels GROUP BY ALL") == [("valid", BACKLOG)]
        assert db.count("rejects") == 0
        assert dict(db.rows("SELECT subject, state FROM hydration WHERE state <> 'ok'")) == dict.fromkeys(
            people.gone, "not_found"
        )
        profiles = db.rows("SELECT did, handle, handle_verified, display_name FROM profiles")
        assert {did: tuple(rest) for did, *rest in profiles} == people.profiles
        assert {uri: (cid, text) for uri, cid, text in db.rows("SELECT uri, cid, text FROM posts")} == people.posts
        assert set(db.rows("SELECT post_uri, sha256, state FROM blobs")) == people.pictures
        # No host failed, so a second attempt would be a local shortage that was counted against a post.
        assert db.rows("SELECT subject, attempts FROM hydration WHERE subject LIKE 'at://%' AND attempts > 1") == []
    assert (last_metrics.get("cursor"), last_metrics.get("queue_length")) == (BACKLOG, 0)

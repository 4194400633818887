"""Large databases made from a real capture: labels with their posts, records, accounts and finished fetches."""

import shutil
from pathlib import Path

from bench.harness import TIMEOUT, Bench, expect
from support.duck import IDLE
from support.simnet import Labeler, Network

# How a copy of each table's rows differs.
COPIES = {
    "labels": "EXCLUDE (id) REPLACE (uri || copy AS uri, NULL AS seq, xor(fingerprint, copy) AS fingerprint)",
    "posts": "EXCLUDE (createdAt) REPLACE (uri || copy AS uri)",
    "records": "REPLACE (uri || copy AS uri)",
    "subject_history": "EXCLUDE (id) REPLACE (subject || copy AS subject, xor(subject_key, copy) AS subject_key)",
}


def size(bench: Bench, millions: int) -> int:
    return millions * bench.scaled(1_000_000, least=100)


def labeler_after(net: Network, count: int) -> Labeler:
    """The labeler of a database that holds `count` labels. A network's first labeler always has the same DID."""
    labeler = net.labeler()
    if count:
        # An unsent frame, after which seq goes on from the stored labels.
        labeler.frame(b"", seq=count, skip_live=True, skip_replay=True)
    return labeler


def copy_of(bench: Bench, millions: int) -> Path:
    """A database with that many posts, each labeled once. It is built at its first use, and then kept."""
    return Path(shutil.copyfile(kept(bench, millions), bench.folder / f"posts-{millions}.duckdb"))


def kept(bench: Bench, millions: int) -> Path:
    """The first million is captured. The others are copies of it under other names, which takes a tenth of the time."""
    total = size(bench, millions)
    path = bench.keep / f"posts-{total}-{bench.version}.duckdb"
    if path.exists():
        return path
    building = bench.folder / "building.duckdb"
    if millions > 1:
        shutil.copyfile(kept(bench, 1), building)
    with Network() as net, bench.shell(net, building, SKYWATCH_RATE_LIMIT="10000000/5m") as db:
        if millions == 1:
            labeler = net.labeler()
            labeler.bulk(total, hidden_one_in=20)
            db.start(labeler, IDLE, seconds=TIMEOUT)
        for table, changes in COPIES.items() if millions > 1 else ():
            copies = f"range(1, {millions}) copies(copy)"
            db.sql(f"INSERT INTO {table} BY NAME SELECT {table}.* {changes} FROM {copies}, {table}", TIMEOUT)
        for rows in ("labels", "posts", "records", "hydration WHERE state = 'ok'"):
            expect(rows, db.count(rows), total)
        expect("some accounts", db.count("accounts") > 0, True)
    return Path(shutil.move(building, path.with_suffix(".partial"))).rename(path)

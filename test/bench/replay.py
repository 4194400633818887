"""A replay into an empty table, against baseline.py."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from bench.harness import TIMEOUT, Bench, Row, at_least, expect, replay_rate
from support.simnet import Network

BASELINE = Path(__file__).with_name("baseline.py")


def signed(bench: Bench) -> Iterator[Row]:
    yield compare(bench, "signatures checked", bench.scaled(300_000), verify=True, goal=5)


def unchecked(bench: Bench) -> Iterator[Row]:
    yield compare(bench, "`verify := false`", bench.scaled(1_000_000), verify=False, goal=3.5)


def compare(bench: Bench, mode: str, count: int, verify: bool, goal: float) -> Row:
    with Network() as net:
        labeler = net.labeler()
        labeler.bulk(count, signature="valid" if verify else "junk")

        with bench.shell(net, bench.folder / "product.duckdb") as db:
            product = replay_rate(db, labeler, count, f"verify := {verify}")
            stored = db.rows("SELECT sig_status, count(*), count(DISTINCT uri) FROM labels GROUP BY ALL")
            expect("labels", stored, [("valid" if verify else "unchecked", count, count)])
            expect("subjects queued", db.count("hydration WHERE state = 'pending'"), count)

        key = [labeler.key_hex] if verify else []
        command = [sys.executable, str(BASELINE), str(bench.folder / "baseline.duckdb"), labeler.url, str(count), *key]
        baseline = count / float(subprocess.check_output(command, timeout=TIMEOUT))

    rates = (f"{rate:,.0f} labels/s" for rate in (product, baseline))
    return at_least(f"Replay of {count:,} labels, {mode}", product / baseline, goal, "×", *rates)

"""A repository of a million synthetic records, read from a file, against repo_baseline.py."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from bench.harness import TIMEOUT, Bench, Row, cpu_seconds, expect, number, peak_mb, resident_mb, timed, under
from support.duck import quote
from support.repos import save_car, synthetic_repo
from support.simnet import Network

BASELINE = Path(__file__).with_name("repo_baseline.py")
RECORDS = 1_000_000
TOTALS = "count(*), sum(strlen(uri))::BIGINT, coalesce(sum(strlen(value ->> 'text')), 0)::BIGINT"


def measure(bench: Bench) -> Iterator[Row]:
    count, file = bench.scaled(RECORDS), bench.folder / "repo.car"
    with Network() as net:
        did = synthetic_repo(net, count, file)
        python = json.loads(subprocess.check_output([sys.executable, BASELINE, file], timeout=TIMEOUT))
        expect("the baseline's records", python["totals"][0], count)
        baseline = usage(python["seconds"], python["cpu_seconds"], python["added_mb"])
        cases = [
            (f"a {file.stat().st_size / 1e6:,.0f} MB file in a PDS's order", file, baseline),
            ("the same blocks, shuffled", save_car(net, did, bench.folder / "shuffled.car", "shuffled"), ""),
        ]
        for case, source, beside in cases:
            with bench.shell(net, bench.folder / "repo.duckdb") as db:
                cpu, memory = cpu_seconds(db), resident_mb(db)
                seconds, [totals] = timed(db.sql, f"SELECT {TOTALS} FROM skywatch_read_repo({quote(source)})", TIMEOUT)
                used = usage(seconds, cpu_seconds(db) - cpu, peak_mb(db) - memory)
            expect("records, and bytes of URIs and texts", list(totals.values()), python["totals"])
            yield under(f"`skywatch_read_repo`, {count:,} records, {case}", seconds, 10, " s", used, beside)


def usage(seconds: float, cpu: float, added_mb: float) -> str:
    return f"{number(seconds)} s, {number(cpu)} s of CPU, {added_mb:,.0f} MB added"

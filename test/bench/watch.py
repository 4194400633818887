"""skywatch_watch replays a firehose of synthetic events as fast as it can."""

import time
from collections.abc import Iterator
from typing import Any

from bench.harness import TIMEOUT, Bench, Row, at_least, cpu_seconds, expect, number, resident_mb, under
from bench.rules import RELEASED, new_database
from support.duck import Shell
from support.firehose import Firehose
from support.paths import EXTENSION
from support.ruling import add_counter
from support.simnet import Network
from support.watching import HOUR, START, start, status

EVENTS = 1_000_000
# This is reached early, so that what grows after that is not the remembered posts.
REMEMBER_LIMIT_BYTES = 20_000_000
# So few that their keys are cached after the first batch.
FEW_AUTHORS = 1000
ROUNDS = 3


def measure(bench: Bench) -> Iterator[Row]:
    count = bench.scaled(EVENTS, least=20_000)
    with Network() as net:
        firehose = Firehose(net)
        firehose.bulk(count)
        for index, arguments in enumerate([[], ["sample := 0.01", HOUR]]):
            limit = f"{REMEMBER_LIMIT_BYTES // 1000}KB"
            with bench.shell(net, bench.folder / f"{index}.duckdb", SKYWATCH_REMEMBER_LIMIT=limit) as db:
                cpu, began = cpu_seconds(db), time.perf_counter()
                start(db, firehose, START, *arguments)
                second, last = peaks_until_stored(db, count)
                seconds, cpu = time.perf_counter() - began, cpu_seconds(db) - cpu
                [summary] = db.sql("CALL skywatch_stop()", TIMEOUT)
                expect("events received and rejected", (summary["received"], summary["rejected"]), (count, 0))
                remembered = db.value("SELECT coalesce(sum(size), 0)::BIGINT FROM remembered")
                kept = (db.count("posts") > 0, 0 < remembered <= REMEMBER_LIMIT_BYTES)
                expect("a sample, and posts remembered within the limit", kept, (bool(arguments),) * 2)
            mode = "with `sample` and `remember`" if arguments else "storing nothing"
            used = f"{number(cpu)} s of CPU, {number(cpu / count * 1e6)} µs an event"
            yield at_least(f"`skywatch_watch` of {count:,} events, {mode}", count / seconds, 20_000, " events/s", used)
            peaks = f"{number(second)} MB, then {number(last)} MB"
            yield under("Its peak memory in the last quarter, over that in the second", last / second, 1.25, "×", peaks)
        yield from compare_sampling(bench, net, firehose, count)
    yield with_every_commit_checked(bench, count // 4)


def replay(db: Shell, firehose: Firehose, count: int, *arguments: str) -> tuple[float, dict[str, Any]]:
    """Events a second, and the job's last status."""
    began = time.perf_counter()
    start(db, firehose, START, *arguments)
    peaks_until_stored(db, count)
    seconds = time.perf_counter() - began
    [summary] = db.sql("CALL skywatch_stop()", TIMEOUT)
    expect("events received and rejected", (summary["received"], summary["rejected"]), (count, 0))
    return count / seconds, summary


def compare_sampling(bench: Bench, net: Network, firehose: Firehose, count: int) -> Iterator[Row]:
    """The rates differ less than one run does from the next, so each is the best of some that take turns."""
    runs = {"checked": (EXTENSION, []), "`verify := false`": (EXTENSION, ["verify := false"])}
    runs |= {"the released build": (RELEASED, [])} if RELEASED else {}
    best = dict.fromkeys(runs, 0.0)
    for _ in range(ROUNDS):
        for name, (extension, arguments) in runs.items():
            with new_database(bench, net, extension) as db:
                rate, summary = replay(db, firehose, count, "sample := 0.01", *arguments)
            expect("commits left unchecked", summary.get("unchecked", 0), 0)
            best[name] = max(best[name], rate)
    checked = best.pop("checked")
    for name, rate in best.items():
        rates = (f"{number(one)} events/s" for one in (checked, rate))
        yield at_least(f"With 1 post in 100 sampled and checked, against {name}", checked / rate, 0.9, "×", *rates)


def with_every_commit_checked(bench: Bench, count: int) -> Row:
    with Network() as net, bench.shell(net, bench.folder / "checked.duckdb") as db:
        firehose = Firehose(net)
        firehose.bulk(count, authors=FEW_AUTHORS)
        # A counter that reads sig_status has all commits of its kind checked. This one should count none.
        add_counter(db, "unchecked", "record", key="'all'", condition="sig_status <> 'valid'")
        rate, summary = replay(db, firehose, count)
        expect("commits left unchecked", (summary["unchecked"], db.count("counter_values")), (0, 0))
    work = f"`skywatch_watch` of {count:,} events, with every commit checked for a counter and keys cached"
    return Row(work, f"{FEW_AUTHORS:,} accounts", figure=f"{number(rate)} events/s")


def peaks_until_stored(db: Shell, count: int) -> tuple[float, float]:
    """The most memory seen in the second quarter of the events, and in the last."""
    samples: list[tuple[int, float]] = []
    deadline = time.monotonic() + TIMEOUT
    while not samples or samples[-1][0] < count:
        time.sleep(0.1)
        row = status(db)
        expect("the watch's error", row["last_error"], None)
        expect("in time", time.monotonic() < deadline, True)
        samples.append((row["cursor"] or 0, resident_mb(db)))

    def peak(first: float, last: float) -> float:
        within = [size for cursor, size in samples if first * count <= cursor <= last * count]
        return max(within, default=samples[0][1])

    return peak(0.25, 0.5), peak(0.75, 1)

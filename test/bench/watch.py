"""skywatch_watch replays a firehose of synthetic events as fast as it can."""

import time
from collections.abc import Iterator

from bench.harness import TIMEOUT, Bench, Row, at_least, cpu_seconds, expect, number, resident_mb, under
from support.duck import Shell
from support.firehose import Firehose
from support.simnet import Network
from support.watching import HOUR, START, start, status

EVENTS = 1_000_000
# This is reached early, so that what grows after that is not the remembered posts.
REMEMBER_LIMIT_BYTES = 20_000_000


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

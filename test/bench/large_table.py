"""Replays into a table that already holds ten million labels. Signatures go unchecked, so storage is the limit."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from bench.captured import labeler_after
from bench.harness import Bench, Row, at_least, expect, peak_mb, replay_rate, under
from support.simnet import Labeler, Network

STEPS = 10


def step_size(bench: Bench) -> int:
    return bench.scaled(1_000_000)


def size(bench: Bench) -> int:
    return STEPS * step_size(bench)


def labeler_from(net: Network, first: int, count: int) -> Labeler:
    """Networks in turn can serve parts of one history."""
    labeler = labeler_after(net, first)
    labeler.bulk(count, first=first, signature="junk")
    return labeler


def copy_of_table(bench: Bench) -> Path:
    """Builds the table at its first use, with a network per step to bound the simulator's memory."""
    kept = bench.keep / f"labels-{size(bench)}-{bench.version}.duckdb"
    if not kept.exists():
        building, step = bench.folder / "building.duckdb", step_size(bench)
        for first in range(0, size(bench), step):
            with Network() as net, bench.shell(net, building) as db:
                replay_rate(db, labeler_from(net, first, step), step, "verify := false")
                expect("labels", db.rows("SELECT count(*), count(DISTINCT src) FROM labels"), [(first + step, 1)])
        Path(shutil.move(building, kept.with_suffix(".partial"))).rename(kept)
    return Path(shutil.copyfile(kept, bench.folder / "large.duckdb"))


def measure(bench: Bench) -> Iterator[Row]:
    large, held, count = copy_of_table(bench), size(bench), step_size(bench)
    yield Row(f"Disk for {held:,} labels, with their queue", f"{large.stat().st_size / held:,.0f} bytes a label")

    with Network() as net:
        labeler = labeler_from(net, held, count)

        def replay(database: Path, total: int) -> tuple[float, float]:
            with bench.shell(net, database) as db:
                rate, peak = replay_rate(db, labeler, count, "verify := false", "cursor := 'start'"), peak_mb(db)
                expect("labels and subjects", (db.count("labels"), db.count("hydration")), (total, total))
            return rate, peak

        empty_rate, empty_peak = replay(bench.folder / "empty.duckdb", count)
        for work in (f"Replay of {count:,} labels into a table of {held:,}", "A second replay of those labels"):
            rate, peak = replay(large, held + count)
            rates = f"{rate:,.0f} labels/s", f"{empty_rate:,.0f} labels/s on an empty table"
            yield at_least(work, 100 * rate / empty_rate, 90, "%", *rates)
            yield under(f"{work}: peak memory", peak, 500, " MB", baseline=f"{empty_peak:,.0f} MB on an empty table")

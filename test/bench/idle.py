"""The cost of following a hundred quiet labelers."""

import time
from collections.abc import Iterator

from bench.harness import Bench, Row, cpu_seconds, expect, resident_mb, timed, under
from support.duck import eventually
from support.simnet import Network

LABELS_EACH = 3


def measure(bench: Bench) -> Iterator[Row]:
    count = bench.scaled(100, least=3)
    with Network() as net, bench.shell(net, bench.folder / "idle.duckdb") as db:
        labelers = [net.labeler() for _ in range(count)]
        for n, labeler in enumerate(labelers):
            labeler.bulk(LABELS_EACH, first=n * LABELS_EACH, fresh=True)
        db.start(",".join(labeler.url for labeler in labelers))
        eventually(lambda: db.count("labeled_posts") == count * LABELS_EACH)
        time.sleep(bench.scaled(45))

        before = cpu_seconds(db)
        seconds, _ = timed(time.sleep, bench.scaled(30))
        spent, memory = cpu_seconds(db) - before, resident_mb(db)
        expect("labelers still followed", sum(labeler.connections() > 0 for labeler in labelers), count)

    work = f"Idle, following {count} labelers"
    yield under(work, 100 * spent / seconds, 2, "% of a core", f"{spent:.2f} CPU s in {seconds:.0f} s")
    yield under(f"{work}: resident memory", memory, 150, " MB")

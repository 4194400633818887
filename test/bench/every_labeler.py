"""The cost of following every labeler that a relay lists, when a third of them are dead."""

import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from bench.harness import Bench, Row, cpu_seconds, expect, resident_mb, timed, under
from support.duck import eventually
from support.simnet import Network

LABELS_EACH = 3
DESCRIPTORS = 1024


@contextmanager
def descriptor_limit(most: int) -> Iterator[None]:
    """For the processes that are started meanwhile, which inherit it."""
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, before[1]), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def measure(bench: Bench) -> Iterator[Row]:
    count = bench.scaled(500, least=6)
    # The simulator holds a listener for each labeler, and the other end of each connection.
    with (
        descriptor_limit(8 * DESCRIPTORS),
        Network() as net,
        descriptor_limit(DESCRIPTORS),
        bench.shell(net, bench.folder / "every.duckdb") as db,
    ):
        labelers = [net.labeler() for _ in range(count)]
        for labeler in labelers:
            labeler.declare({"labelValues": ["spam"]})
        dead = labelers[::3]
        alive = [labeler for labeler in labelers if labeler not in dead]
        for labeler in dead:
            net.set_service(labeler.service, down=True)
        for n, labeler in enumerate(alive):
            labeler.bulk(LABELS_EACH, first=n * LABELS_EACH, fresh=True)
        process, held = psutil.Process(db.process.pid), []

        def is_complete() -> bool:
            held.append(process.num_fds())
            return bool(db.count("labeled_posts") == len(alive) * LABELS_EACH)

        db.start("all")
        eventually(is_complete, 300)
        # The first sweeps come in this time, and open a second connection to each labeler.
        for _ in range(bench.scaled(450)):
            held.append(process.num_fds())
            time.sleep(0.1)

        before = cpu_seconds(db)
        seconds, _ = timed(time.sleep, bench.scaled(30))
        spent, memory = cpu_seconds(db) - before, resident_mb(db)
        expect("labelers still followed", sum(labeler.connections() > 0 for labeler in alive), len(alive))
        expect("health", db.value("SELECT healthy FROM skywatch_health()"), True)

    work = f"Idle, following all of {count} labelers, {len(dead)} of them dead"
    yield under(work, 100 * spent / seconds, 5, "% of a core", f"{spent:.2f} CPU s in {seconds:.0f} s")
    yield under(f"{work}: resident memory", memory, 300, " MB")
    yield under(f"{work}: most descriptors seen", max(held), DESCRIPTORS, "")

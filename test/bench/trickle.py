"""The usual load of a real labeler: a few live labels a second, into tables that are already large."""

import time
from collections.abc import Iterator

from bench import captured
from bench.harness import Bench, Row, cpu_seconds, distant_hosts, expect, resident_mb, timed, under
from support.duck import eventually
from support.simnet import Labeler, Network

LABELS_PER_SECOND = 20


def send(labeler: Labeler, first: int, count: int) -> None:
    """One at a time, so that the labeler does none of the batching."""
    start = time.perf_counter()
    for number in range(count):
        labeler.bulk(1, first=first + number, fresh=True)
        time.sleep(max(0, start + (number + 1) / LABELS_PER_SECOND - time.perf_counter()))


def measure(bench: Bench) -> Iterator[Row]:
    database, held = captured.copy_of(bench, 1), captured.size(bench, 1)
    warm_up, measured = (LABELS_PER_SECOND * bench.scaled(seconds, least=2) for seconds in (15, 60))
    with Network() as net, bench.shell(net, database) as db:
        labeler = captured.labeler_after(net, held)
        labeler.bulk(0, hosts=distant_hosts(net, labeler), hidden_one_in=20)
        db.start(labeler)
        eventually(labeler.connections)
        send(labeler, held, warm_up)

        before = cpu_seconds(db)
        seconds, _ = timed(send, labeler, held + warm_up, measured)
        spent, memory = cpu_seconds(db) - before, resident_mb(db)
        total = held + warm_up + measured
        # A capture that falls behind would look cheap.
        expect("it kept up", db.count("posts") >= total - 5 * LABELS_PER_SECOND, True)
        eventually(lambda: db.count("posts") == total)

    work = f"{LABELS_PER_SECOND} live labels a second with their posts, with {held:,} stored"
    used = f"{spent:.1f} CPU s in {seconds:.0f} s, {memory:,.0f} MB"
    yield under(work, 100 * spent / seconds, 15, "% of a core", used)

"""skywatch_forget of one post among millions."""

from collections.abc import Iterator
from statistics import median

from bench import captured
from bench.harness import Bench, Row, cpu_timed, expect, under
from support.quoting import quote
from support.simnet import Network

MILLIONS = 3


def measure(bench: Bench) -> Iterator[Row]:
    database, held = captured.copy_of(bench, MILLIONS), captured.size(bench, MILLIONS)
    costs = []
    with Network() as net, bench.shell(net, database) as db:
        for seq in (held // 12, held // 6, held // 4):
            uri = db.value(f"SELECT uri FROM labels WHERE seq = {seq}")
            seconds, [erased] = cpu_timed(db, f"CALL skywatch_forget({quote(uri)})")
            expect("posts and records erased", (erased["posts"], erased["records"]), (1, 1))
            costs.append(seconds)
    work = f"Forgetting one post of {held:,}, median of {len(costs)}"
    yield under(work, median(costs), 0.5, " CPU s", f"{costs[0]:.2f} CPU s for the first")

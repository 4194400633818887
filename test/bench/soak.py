"""Captures a steady synthetic flow under seeded faults, in the background and in waiting calls side by side.

Fails unless memory stays flat, the write-ahead log stays bounded, and everything is stored at the end.
"""

import argparse
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from support import startup
from support.duck import Shell
from support.paths import DUCKDB_VERSIONS
from support.pictures import png
from support.simnet import Network, images

MIB = 1 << 20
TICK_SECONDS = 3
POSTS_PER_TICK = 45
TICKS_PER_FAULT = 4
# The flow and the faults end this long before the waiting call does.
CALM_SECONDS = 20
# The most that the log may hold, in checkpoint thresholds.
MOST_LOG = 4
# The first quarter of the run is the warm-up. The median of no later quarter may exceed the second's by more.
MOST_GROWTH = 1.1


class Flow:
    """What the network does, and how much of it must be stored."""

    def __init__(self, net: Network, seed: int) -> None:
        self.net, self.labeler, self.random = net, net.labeler(), random.Random(seed)
        self.authors = [net.account() for _ in range(20)]
        self.ticks = self.posts = 0

    def tick(self) -> None:
        self.labeler.bulk(POSTS_PER_TICK - 1, first=self.posts, fresh=True, authors=2000, hidden_one_in=10)
        author = self.random.choice(self.authors)
        post = self.net.post(author, "synthetic", embed=images(self.net.blob(author, png(self.ticks))))
        self.labeler.labels([{**post, "val": "spam"}], skip_live=self.random.random() < 0.1)
        self.ticks, self.posts = self.ticks + 1, self.posts + POSTS_PER_TICK

    def calm(self) -> None:
        self.net.clear_faults()
        for service in (self.labeler.service, self.net.pds, self.net.plc, self.net.appview):
            self.net.set_service(service, down=False)

    def next_fault(self) -> None:
        net, labeler = self.net, self.labeler
        faults: list[Callable[[], None]] = [
            labeler.drop_connections,
            labeler.freeze_connections,
            lambda: labeler.frame(self.random.randbytes(40)),
            lambda: net.set_service(self.random.choice([labeler.service, net.pds, net.plc, net.appview]), down=True),
            lambda: net.fault(labeler.service, status=502, body="<html>Bad Gateway</html>", times=4),
            lambda: net.fault(net.appview, status=429, headers={"retry-after": "2"}, times=4),
            lambda: net.fault(net.pds, status=503, times=20),
            lambda: net.fault(net.pds, "getBlob", mangle="cut", times=4),
            lambda: net.fault(net.pds, delay_ms=8000, times=10),
        ]
        self.calm()
        self.random.choice(faults)()


class Capture:
    """One CLI process, with its samples in MiB."""

    def __init__(self, mode: str, shell: Any, folder: Path, checkpoint_mib: int | None) -> None:
        self.mode, self.shell, self.log = mode, shell, folder / "test.duckdb.wal"
        self.memory: list[float] = []
        self.log_sizes: list[float] = []
        for statement in startup.statements(folder / "test.duckdb", "test"):
            shell.sql(statement)
        if checkpoint_mib:
            shell.sql(f"SET checkpoint_threshold = '{checkpoint_mib}MiB'")
        amount, unit = shell.value("SELECT current_setting('checkpoint_threshold')").split()
        self.most_log = MOST_LOG * float(amount) * {"KiB": 1 / 1024, "MiB": 1, "GiB": 1024}[unit]

    def sample(self) -> None:
        pages = int(Path(f"/proc/{self.shell.process.pid}/statm").read_text().split()[1])
        self.memory.append(pages * os.sysconf("SC_PAGE_SIZE") / MIB)
        try:
            self.log_sizes.append(self.log.stat().st_size / MIB)
        except FileNotFoundError:
            self.log_sizes.append(0)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.shell.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def checks(self, flow: Flow) -> list[tuple[bool, str]]:
        # Retries that are planned for later hold no call, so they are worked off here. This reads no label.
        self.shell.sql("CALL skywatch_hydrate()")
        quarter = len(self.memory) // 4
        warm = self.memory[-3 * quarter :]
        medians = [statistics.median(warm[first : first + quarter]) for first in range(0, len(warm), quarter)]
        course = ", ".join(f"{median:.0f}" for median in medians)
        checks = [
            (max(medians) <= medians[0] * MOST_GROWTH, f"memory in the quarters after the warm-up: {course} MiB"),
            (max(self.log_sizes) <= self.most_log, f"the log was at most {max(self.log_sizes):.1f} MiB"),
        ]
        for table, key, expected in [
            ("labels", "uri", flow.posts),
            ("posts", "uri", flow.posts),
            ("blobs", "phash", flow.ticks),
        ]:
            [(rows, distinct)] = self.shell.rows(f"SELECT count(*), count(DISTINCT {key}) FROM {table}")
            checks.append((rows == distinct == expected, f"{table}: {rows} rows, {distinct} distinct, of {expected}"))
        return checks


def run_flow(flow: Flow, captures: list[Capture], seconds: float) -> None:
    print("seconds  labels" + "".join(f"  {capture.mode:>10}: MiB   log" for capture in captures), flush=True)
    started, ticks = time.monotonic(), int(seconds / TICK_SECONDS)
    for tick in range(ticks):
        if tick % TICKS_PER_FAULT == 1:
            flow.next_fault()
        flow.tick()
        time.sleep(max(0, started + (tick + 1) * TICK_SECONDS - time.monotonic()))
        for capture in captures:
            capture.sample()
        if tick % max(1, ticks // 30) == 0:
            sizes = "".join(f"  {capture.memory[-1]:15.0f} {capture.log_sizes[-1]:5.1f}" for capture in captures)
            print(f"{time.monotonic() - started:7.0f} {flow.posts:7}{sizes}", flush=True)
    flow.calm()
    # A new connection ends any back-off or frozen socket within the calm.
    flow.labeler.drop_connections()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minutes", type=float, nargs="?", default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--checkpoint-mib", type=int, help="a low threshold shows a missing checkpoint in a short run")
    parser.add_argument("--duckdb", choices=DUCKDB_VERSIONS, default=DUCKDB_VERSIONS[0])
    arguments = parser.parse_args()
    seconds = round(arguments.minutes * 60)
    if seconds < 4 * TICK_SECONDS:
        parser.error(f"the run must last at least {4 * TICK_SECONDS} seconds")

    with Network() as net, ExitStack() as opened:
        flow = Flow(net, arguments.seed)
        settings = net.settings() | {"SKYWATCH_STREAM_TIMEOUT": "6s", "SKYWATCH_REQUEST_TIMEOUT": "5s"}
        captures = []
        for mode in ("background", "waiting", "qualified"):
            folder = Path(opened.enter_context(tempfile.TemporaryDirectory(prefix="skywatch-soak")))
            shell = opened.enter_context(Shell(arguments.duckdb, folder, settings))
            captures.append(Capture(mode, shell, folder, arguments.checkpoint_mib))
        background, waiting, qualified = captures
        background.shell.start(flow.labeler)
        duration = f"INTERVAL '{seconds + CALM_SECONDS} seconds'"
        waiting.shell.send(f"CALL skywatch_capture('{flow.labeler.url}', duration := {duration})")
        # This spelling holds no transaction open, so DuckDB can forget each commit.
        qualified.shell.send(f"CALL system.main.skywatch_capture('{flow.labeler.url}', duration := {duration})")

        run_flow(flow, captures, seconds)

        waiting.shell.result(CALM_SECONDS + 60)
        qualified.shell.result(CALM_SECONDS + 60)
        background.shell.sql("CALL skywatch_stop()")
        has_failed = False
        for capture in captures:
            print(f"{capture.mode}: used {capture.cpu_seconds() / (seconds + CALM_SECONDS):.1%} of a core")
            for has_passed, text in capture.checks(flow):
                print(f"  {'ok    ' if has_passed else 'FAILED'} {text}")
                has_failed |= not has_passed
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())

"""What the topics share: the options of a run, rows of the report, and meters."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from support import startup
from support.duck import Shell
from support.simnet import Labeler, Network

MB = 1_000_000
LATENCY_MS = 50
# A bound on any one statement, so that a hang ends the run.
TIMEOUT = 1800
# A topic that needs latency sets its own.
Network.latency_ms = 0


@dataclass(frozen=True)
class Bench:
    version: str
    scale: float
    folder: Path  # the topic's own, removed after it
    keep: Path  # for what is slow to build

    def scaled(self, full: int, least: int = 1) -> int:
        return max(least, round(full * self.scale))

    @contextmanager
    def shell(self, net: Network, database: Path, **settings: str) -> Iterator[Shell]:
        """A new CLI process, set up as `make run` does. Leaving closes the database, so its file is complete."""
        with Shell(self.version, self.folder, net.settings() | settings, str(database)) as db:
            for statement in startup.statements(database, db.value("SELECT current_database()")):
                db.sql(statement, TIMEOUT)
            yield db
            db.sql("CALL skywatch_stop()", TIMEOUT)
            db.sql("CHECKPOINT", TIMEOUT)
            expect("DuckDB's exit status", db.close(), 0)


@dataclass(frozen=True)
class Row:
    work: str
    product: str
    baseline: str = ""
    figure: str = ""
    goal: str = ""
    met: bool | None = None


def at_least(work: str, figure: float, goal: float, unit: str, product: str = "", baseline: str = "") -> Row:
    return Row(work, product, baseline, number(figure) + unit, f"{goal:,g}{unit} or more", figure >= goal)


def under(work: str, figure: float, goal: float, unit: str, product: str = "", baseline: str = "") -> Row:
    return Row(work, product, baseline, number(figure) + unit, f"under {goal:,g}{unit}", figure < goal)


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.2f}"


def expect(what: str, found: object, wanted: object) -> None:
    """A figure counts only if the work behind it was done."""
    if found != wanted:
        raise AssertionError(f"{what}: found {found!r}, expected {wanted!r}")


def timed(work: Callable[..., Any], *arguments: Any, **named: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments, **named)
    return time.perf_counter() - start, result


def replay_rate(db: Shell, labeler: Labeler, count: int, *arguments: str) -> float:
    """Labels per second over a whole call that reads `count` labels and fetches nothing."""
    arguments = ("hydrate := false", f"max_labels := {count}", *arguments)
    seconds, [summary] = timed(db.start, labeler, *arguments, seconds=TIMEOUT)
    expect("labels received", summary["received"], count)
    return count / seconds


def distant_hosts(net: Network, labeler: Labeler, count: int = 8) -> list[str]:
    """Gives every service its latency, and returns `count` PDS hosts."""
    hosts = [net.pds, *(net.add_pds() for _ in range(count - 1))]
    for service in (*hosts, net.plc, net.appview, labeler.service):
        net.set_service(service, latency_ms=LATENCY_MS)
    return hosts


def cpu_seconds(db: Shell) -> float:
    times = psutil.Process(db.process.pid).cpu_times()
    return float(times.user + times.system)


def cpu_timed(db: Shell, sql: str) -> tuple[float, list[dict[str, Any]]]:
    """The CPU seconds that a statement takes, which are never less than one tick of that clock, and its rows."""
    before = cpu_seconds(db)
    rows = db.sql(sql, TIMEOUT)
    return max(cpu_seconds(db) - before, 0.01), rows


def resident_mb(db: Shell) -> float:
    return float(psutil.Process(db.process.pid).memory_info().rss / MB)


def peak_mb(db: Shell) -> float:
    """The most that the process has held so far. Linux only."""
    [kibibytes] = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{db.process.pid}/status").read_text())
    return int(kibibytes) * 1024 / MB

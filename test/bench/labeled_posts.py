"""The first rows of `labeled_posts`, against the view's definition in schema 1."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

from bench import captured
from bench.harness import TIMEOUT, Bench, Row, at_least, cpu_timed, expect, peak_mb
from support.duck import SqlError
from support.paths import ROOT
from support.simnet import Network

RUNS = 3
QUERIES = ("FROM labeled_posts LIMIT 10", "SELECT text, labels FROM labeled_posts LIMIT 10")
# A post with several labels costs more. One in 20 gets a negation, and one in 20 a second value.
MORE_LABELS = """
    INSERT INTO labels (uri, cid, val, neg, cts, src)
    SELECT uri, cid, if(seq % 20 = 0, val, 'second'), seq % 20 = 0, cts + INTERVAL 1 HOUR, src
    FROM labels WHERE seq % 20 < 2"""
# Temporary views hide the stored ones. Those of schema 1 do not fit in little memory.
VIEWS_OF_SCHEMA_1 = (ROOT / "sql/001_views.sql").read_text().replace("CREATE VIEW", "CREATE TEMP VIEW")
BASELINE = f"{VIEWS_OF_SCHEMA_1} RESET memory_limit"


def database_of(bench: Bench, net: Network, millions: int) -> Path:
    database = captured.copy_of(bench, millions)
    with bench.shell(net, database) as db:
        db.sql(MORE_LABELS, TIMEOUT)
    return database


def cost(bench: Bench, net: Network, database: Path, query: str, *setup: str) -> tuple[float, float]:
    """The median CPU seconds and the peak memory of the query, as the first in a new process."""
    runs = []
    for _ in range(RUNS):
        with bench.shell(net, database) as db:
            for statement in setup:
                db.sql(statement)
            seconds, rows = cpu_timed(db, query)
            expect(query, len(rows), 10)
            runs.append((seconds, peak_mb(db)))
    return median(seconds for seconds, _ in runs), max(peak for _, peak in runs)


def describe(seconds: float, peak: float) -> str:
    return f"{seconds:.2f} CPU s, {peak:,.0f} MB"


def measure(bench: Bench) -> Iterator[Row]:
    with Network() as net:
        database = database_of(bench, net, 3)
        for query in QUERIES:
            product, baseline = cost(bench, net, database, query), cost(bench, net, database, query, BASELINE)
            work = f"`{query}`, {captured.size(bench, 3):,} posts"
            yield at_least(work, baseline[0] / product[0], 3, "×", describe(*product), describe(*baseline))

        database = database_of(bench, net, 1)
        for query in QUERIES:
            work = f"`{query}`, {captured.size(bench, 1):,} posts, with `SET memory_limit = '200MB'`"
            try:
                used = describe(*cost(bench, net, database, query, "SET memory_limit = '200MB'"))
                yield Row(work, used, figure="works", goal="works", met=True)
            except SqlError as error:
                if "Out of Memory" not in str(error):
                    raise
                yield Row(work, "", figure="out of memory", goal="works", met=False)

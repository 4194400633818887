"""The views over the large table."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from bench import large_table
from bench.harness import TIMEOUT, Bench, Row, expect, timed, under
from support.duck import quote
from support.simnet import Network

WARM_RUNS = 3
# A post for every tenth label, spread over the whole table.
POSTS = """
    INSERT INTO posts BY NAME
    SELECT uri, cid, split_part(uri, '/', 3) AS did, 'Synthetic post ' || sha256(uri) AS text, '["en"]' AS langs,
        cts AS created_at, cts AS fetched_at
    FROM labels WHERE seq % 10 = 0"""


def time_query(bench: Bench, net: Network, database: Path, sql: str, wanted: list[Any]) -> tuple[float, float]:
    """Seconds cold, which is the first run in a new process with the file in the system's cache, and warm."""
    with bench.shell(net, database) as db:
        runs = [timed(db.rows, sql) for _ in range(1 + WARM_RUNS)]
    for _, rows in runs:
        expect(sql, rows, wanted)
    cold, *warm = (seconds for seconds, _ in runs)
    return cold, median(warm)


def measure(bench: Bench) -> Iterator[Row]:
    database, held = large_table.copy_of_table(bench), large_table.size(bench)
    by_value = "SELECT val, count(*) FROM {} GROUP BY val ORDER BY val"
    with Network() as net:
        with bench.shell(net, database) as db:
            db.sql(POSTS, TIMEOUT)
            # Each synthetic post has one label, never negated, so the plain table gives the right answers.
            of_all, of_posts = (db.rows(by_value.format(rows)) for rows in ("labels", "labels WHERE seq % 10 = 0"))
            [(uri, value)] = db.rows(f"SELECT uri, val FROM labels WHERE seq = {held // 20 * 10 or 10}")

        per_post = by_value.format("(SELECT unnest(labels) AS val FROM labeled_posts)")
        one = f"WHERE uri = {quote(uri)}"
        cases: list[tuple[str, str, list[Any], int]] = [
            (f"`active_labels` by value, {held:,} labels", by_value.format("active_labels"), of_all, 3000),
            (f"`labeled_posts` by value, {held // 10:,} posts", per_post, of_posts, 3000),
            ("One subject in `active_labels`", f"SELECT val FROM active_labels {one}", [(value,)], 100),
            ("One subject in `labeled_posts`", f"SELECT labels FROM labeled_posts {one}", [([value],)], 100),
        ]
        for work, sql, wanted, goal in cases:
            cold, warm = time_query(bench, net, database, sql, wanted)
            yield under(f"{work}, warm", 1000 * warm, goal, " ms", f"{1000 * cold:,.0f} ms cold")

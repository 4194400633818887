"""skywatch_export of a million labeled posts."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench.harness import TIMEOUT, Bench, Row, expect, peak_mb, timed, under
from support.duck import Shell, quote
from support.inserts import insert_sql
from support.paths import EXTENSION
from support.simnet import Network

# Five posts an author. One in 100 has a copied text; three in ten have a picture, and one in 100 a near copy of one.
SUBJECTS = """
    CREATE TEMP VIEW subjects AS
    SELECT range AS n, 'did:plc:' || md5((n % {authors})::VARCHAR)[:24] AS did,
        'at://' || did || '/app.bsky.feed.post/' || md5(n::VARCHAR)[:13] AS uri,
        'bafyrei' || sha256('post' || n)[:52] AS cid, 'bafkrei' || sha256('blob' || n)[:52] AS blob_cid,
        n % 10 < 3 AS has_picture, TIMESTAMP '2025-01-01' + to_seconds(n) AS moment
    FROM range({count})"""
POSTS = r"""
    INSERT INTO posts BY NAME
    SELECT uri, did, cid, moment AS created_at, moment AS fetched_at, '["en"]' AS langs,
        'Synthetic post: ' || regexp_replace(sha256(seed) || md5(seed), '(.....)', '\1 ', 'g') AS text,
        if(has_picture, [{'$type': 'app.bsky.embed.images', 'images': [{'alt': 'Synthetic picture', 'image': {
            '$type': 'blob', 'ref': {'$link': blob_cid}, 'mimeType': 'image/jpeg', 'size': n}}]}]::JSON, NULL) AS embeds
    FROM (SELECT *, if(n % 100 = 7, n // 1000, -n)::VARCHAR AS seed FROM subjects)"""
RECORDS = "INSERT INTO records BY NAME SELECT uri, cid, 'app.bsky.feed.post' AS collection FROM subjects"
BLOBS = """
    SELECT uri AS post_uri, did, blob_cid, sha256('bytes' || n) AS sha256, md5(uri)[:16] AS phash,
        if(n % 100 = 1, sha256('pdq' || n // 1000)[:60] || md5(uri)[:4], sha256(uri)) AS pdq, 100 AS pdq_quality,
        'Synthetic picture' AS alt, 'image' AS kind, 'image/jpeg' AS mimetype, 'hashed' AS state
    FROM subjects WHERE has_picture"""
# Every twentieth label is negated an hour later.
LABELS = """
    INSERT INTO labels BY NAME
    SELECT uri, cid, ['spam', 'rude', 'scam'][n % 3 + 1] AS val, neg, moment + to_hours(neg::INTEGER) AS cts,
        'did:web:labeler.test' AS src, 2 * n + neg::INTEGER AS seq
    FROM subjects, (VALUES (false), (true)) AS kinds(neg) WHERE NOT neg OR n % 20 = 0"""


def cost(bench: Bench, net: Network, count: int, extension: object = EXTENSION) -> tuple[float, float]:
    """The seconds and the peak memory of an export, in a database that the same build has made."""
    folder = Path(tempfile.mkdtemp(dir=bench.folder))
    with Shell(bench.version, folder, net.settings(), load=False) as db:
        db.sql(f"LOAD {quote(extension)}; SET VARIABLE version = (SELECT schema_version FROM skywatch_init())")
        blobs = (
            f"INSERT INTO blobs BY NAME {BLOBS}"
            if db.value("SELECT getvariable('version')") == 1
            else insert_sql("blobs", BLOBS)
        )
        for statement in (SUBJECTS.format(count=count, authors=count // 5), POSTS, RECORDS, blobs, LABELS):
            db.sql(statement, TIMEOUT)
        expect("DuckDB's exit status", db.close(), 0)
    with Shell(bench.version, folder, net.settings(), load=False) as db:
        db.sql(f"LOAD {quote(extension)}")
        seconds, _ = timed(db.sql, "CALL skywatch_export('dataset')", TIMEOUT)
        peak, files = peak_mb(db), "read_parquet('dataset/posts/*.parquet', filename = true)"
        expect("posts exported", db.count(files), count)
        for column in ("did", "text", "media[1].pdq[:60]"):
            shared = f"SELECT {column} AS it FROM {files} WHERE it NOTNULL GROUP BY it"
            expect(f"leaks by {column}", db.count(f"({shared} HAVING min(filename) < max(filename))"), 0)
    return seconds, peak


def measure(bench: Bench) -> Iterator[Row]:
    count = bench.scaled(1_000_000, least=1000)
    with Network() as net:
        (seconds, peak), (of_a_tenth, _) = cost(bench, net, count), cost(bench, net, count // 10)
        work = f"`skywatch_export` of {count:,} posts, three in ten with an image"
        yield under(work, seconds, 60, " s", f"{count / seconds:,.0f} posts/s")
        yield under("Peak memory of that process", peak, 1000, " MB")
        yield under(
            "The same against a tenth of the posts",
            seconds / of_a_tenth,
            12,
            "×",
            f"{seconds:.1f} s",
            f"{of_a_tenth:.1f} s",
        )
        if not (released := os.environ.get("SKYWATCH_RELEASED")):
            yield Row("The same against the last release", "skipped: SKYWATCH_RELEASED is not set")
            return
        before, peak_before = cost(bench, net, count, released)
        yield under(
            "The same against the last release",
            seconds / before,
            1.5,
            "×",
            f"{seconds:.1f} s",
            f"{before:.1f} s, {peak_before:,.0f} MB",
        )

"""skywatch_similar over a million stored images."""

import hashlib
from collections.abc import Iterator

from bench.harness import TIMEOUT, Bench, Row, under
from bench.queries import time_query
from support.inserts import insert_sql
from support.simnet import Network

SUBJECTS = """(
    SELECT range::VARCHAR AS n, 'did:plc:' || md5((range % 100000)::VARCHAR)[:24] AS did,
        'at://' || did || '/app.bsky.feed.post/' || md5(n)[:13] AS uri
    FROM range({count}))"""
BLOBS = """
    SELECT uri AS post_uri, did, 'bafkrei' || sha256('cid' || n)[:52] AS blob_cid, sha256('bytes' || n) AS sha256,
        sha256(n) AS pdq, sha256(n)[:16] AS phash, 100 AS pdq_quality, 'image' AS kind, 'hashed' AS state
    FROM """
LABELS = """
    INSERT INTO labels BY NAME
    SELECT uri, 'spam' AS val, TIMESTAMP '2025-01-01' AS cts, 'did:web:labeler.test' AS src, n::BIGINT + 1 AS seq
    FROM """


def measure(bench: Bench) -> Iterator[Row]:
    count, database = bench.scaled(1_000_000), bench.folder / "images.duckdb"
    stored = hashlib.sha256(str(count // 2).encode()).hexdigest()
    with Network() as net:
        with bench.shell(net, database) as db:
            subjects = SUBJECTS.format(count=count)
            db.sql(f"{insert_sql('blobs', BLOBS + subjects)}; {LABELS + subjects}", TIMEOUT)

        for kind, digits in (("pHash", 16), ("PDQ", 64)):
            two_bits_away = f"{int(stored[:digits], 16) ^ 0b11:0{digits}x}"
            sql = f"SELECT distance, pdq, labels FROM skywatch_similar('{two_bits_away}') ORDER BY distance LIMIT 1"
            cold, warm = time_query(bench, net, database, sql, [(2, stored, ["spam"])])
            work = f"`skywatch_similar` by {kind}, {count:,} images and as many labels, cold"
            yield under(work, 1000 * cold, 1000, " ms", f"{1000 * warm:,.0f} ms warm")

"""The public spam corpora, which are not in this repository, and how much an export of one leaks."""

import csv
import os
import re
from collections import Counter, defaultdict
from pathlib import Path

from support.duck import quote

FOLDER = Path(os.environ.get("ATPROTO_FIXTURES", "missing")) / "text"


def store(db, name):
    """Each text is a post by an author of its own, and the spam is labeled."""
    with (FOLDER / name).open(newline="", encoding="utf-8") as file:
        texts = list(csv.DictReader(file))
    db.sql("CALL skywatch_init()")
    db.sql(
        f"""CREATE TEMP TABLE corpus AS
        SELECT *, 'did:web:' || row_number() OVER () || '.test' AS did, 'at://' || did || '/app.bsky.feed.post/1' AS uri
        FROM read_csv({quote(FOLDER / name)}, header = true, all_varchar = true, quote = '"', escape = '"');
        INSERT INTO posts BY NAME SELECT uri, did, text FROM corpus;
        INSERT INTO labels BY NAME
        SELECT uri, 'spam' AS val, TIMESTAMP '2025-01-01' AS cts, 'did:web:labeler.test' AS src
        FROM corpus WHERE spam = '1'"""
    )
    assert db.count("posts") == len(texts)


def shingles(text):
    plain = re.sub(r"\s+", " ", (text or "").lower())
    return {plain[start : start + 5] for start in range(max(1, len(plain) - 4))}


def leaks(db, folder):
    """How many test positives have a train row with a Jaccard similarity of 0.7 or more, and how many there are."""
    train = [shingles(text) for text in db.column(f"SELECT text FROM '{folder}/posts/train.parquet'")]
    tested = [
        shingles(text) for text in db.column(f"SELECT text FROM '{folder}/posts/test.parquet' WHERE labels <> []")
    ]
    rows_with = defaultdict(list)
    for number, row in enumerate(train):
        for shingle in row:
            rows_with[shingle].append(number)

    def has_copy(row):
        shared = Counter(number for shingle in row for number in rows_with[shingle])
        return any(count >= 0.7 * (len(row) + len(train[number]) - count) for number, count in shared.items())

    return sum(map(has_copy, tested)), len(tested)

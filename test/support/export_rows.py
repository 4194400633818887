"""Synthetic rows for tests of skywatch_export, written straight into the tables."""

import hashlib
import json
from collections import defaultdict

from support.duck import quote
from support.inserts import insert_values

SPLITS = ("train", "validation", "test")
LABELER = "did:web:labeler.test"
NOON = "2025-10-01 12:00:00"


def did(name):
    return f"did:web:{name}.test"


def digest(seed):
    return hashlib.sha256(str(seed).encode()).hexdigest()


def profile_uri(account):
    return f"at://{account}/app.bsky.actor.profile/self"


def literal(value):
    if value is None:
        return "NULL"
    return quote(json.dumps(value) if isinstance(value, list | dict) else value)


class Rows:
    """Gathers rows, and stores them before the next export."""

    def __init__(self, db):
        db.sql("CALL skywatch_init()")
        self.db, self.waiting, self.events = db, defaultdict(list), 0

    def add(self, table, **row):
        self.waiting[table, tuple(row)].append(f"({', '.join(map(literal, row.values()))})")

    def post(self, name, *labels, author=None, **columns):
        """By an author of its own and with a text of its own, unless told otherwise. `name` is its record key."""
        account = did(author or name)
        uri = f"at://{account}/app.bsky.feed.post/{name}"
        usual = {"text": f"synthetic {digest(name)}", "cid": "stored", "created_at": NOON, "fetched_at": NOON}
        self.add("posts", uri=uri, did=account, **usual | columns)
        for val in labels:
            self.label(uri, val)
        return uri

    def crowd(self, count):
        """Labeled posts that have nothing in common."""
        for number in range(count):
            self.post(f"crowd{number}", "spam")

    def profile(self, name, *labels, **columns):
        self.add("profiles", did=did(name), **{"cid": "stored", "fetched_at": NOON} | columns)
        for val in labels:
            self.label(did(name), val)
        return did(name)

    def label(self, uri, val="spam", **columns):
        self.add("labels", uri=uri, val=val, **{"src": LABELER, "cts": NOON} | columns)

    def retract(self, uri, val="spam", **columns):
        self.label(uri, val, neg=True, **{"cts": "2025-10-02"} | columns)

    def picture(self, uri, pdq, **columns):
        usual = {"blob_cid": digest((uri, pdq)), "kind": "image", "pdq_quality": 100}
        self.add("blobs", post_uri=uri, pdq=pdq, **usual | columns)

    def event(self, uri, kind, cid="stored", **event):
        """One of Ozone's events about a post."""
        self.events += 1
        subject = {"subject": uri, "did": uri.split("/")[2], "subject_type": "record", "subject_cid": cid}
        created = {"created_by": LABELER, "created_at": f"2025-10-03 12:00:{self.events:02}"}
        self.add("ozone_events", id=self.events, type=f"modEvent{kind}", event=event, **subject, **created)

    def store(self):
        for (table, columns), rows in self.waiting.items():
            insert_values(self.db, table, columns, rows)
        self.waiting.clear()

    def export(self, *arguments, path="dataset"):
        """Returns the call's rows by kind and split."""
        self.store()
        rows = self.db.sql(f"FROM skywatch_export({', '.join([quote(path), *arguments])})")
        return {(row["kind"], row["split"]): row for row in rows}

    def read(self, kind="posts", path="dataset"):
        """Each exported row, with its split, by the name that it was given here."""
        files = (f"SELECT *, '{split}' AS split FROM '{path}/{kind}/{split}.parquet'" for split in SPLITS)
        rows = self.db.sql(" UNION ALL ".join(files))
        named = {row["uri"].rpartition("/")[2] if kind == "posts" else row["did"][8:-5]: row for row in rows}
        assert len(named) == len(rows)
        return named

    def exported(self, column, *arguments, kind="posts"):
        """Exports anew, and returns one column by name."""
        self.export("overwrite := true", *arguments)
        return {name: row[column] for name, row in self.read(kind).items()}

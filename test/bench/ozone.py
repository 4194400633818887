"""Ozone's statuses and counts from a million synthetic events."""

from collections.abc import Iterator

from bench.harness import TIMEOUT, Bench, Row, cpu_seconds, expect, number, timed, under
from support.simnet import Network

EVENTS = 1_000_000
# Subjects go round these histories. Each step is (type, the event's fields).
REPORT = ("modEventReport", '"reportType":"com.atproto.moderation.defs#reasonSpam","isReporterMuted":false')
APPEAL = ("modEventReport", '"reportType":"com.atproto.moderation.defs#reasonAppeal","isReporterMuted":false')
TAG = ("modEventTag", '"add":["report:spam","lang:en","embed:image"],"remove":[]')
UNTAG = ("modEventTag", '"add":["watch"],"remove":["report:spam"]')
LABEL = ("modEventLabel", '"createLabelVals":["spam"],"negateLabelVals":[]')
HISTORIES = [
    ("open", [REPORT, TAG, REPORT, ("modEventPriorityScore", '"score":50')]),
    ("closed", [REPORT, TAG, LABEL, ("modEventAcknowledge", '"comment":"A synthetic remark."')]),
    ("escalated", [("modEventTakedown", '"durationInHours":72,"strikeCount":1'), TAG, APPEAL, UNTAG]),
    (
        "none",
        [LABEL, TAG, ("accountEvent", '"active":false,"status":"deactivated"'), ("accountEvent", '"active":true')],
    ),
]
STEPS = 4


def fill(subjects: int) -> str:
    """A subject's events lie far apart, as in a real history. Every fifth subject is an account."""
    steps = ", ".join(
        f"""({history}, {step}, '{kind}', '{{"$type":"tools.ozone.moderation.defs#{kind}",{fields}}}')"""
        for history, (_, events) in enumerate(HISTORIES)
        for step, (kind, fields) in enumerate(events)
    )
    return f"""
        INSERT INTO ozone_events BY NAME
        SELECT step * {subjects} + n + 1 AS id, type, event,
            'did:plc:' || md5((n // 5)::VARCHAR)[:24] AS did,
            if(n % 5 = 0, 'account', 'record') AS subject_type,
            if(n % 5 = 0, did, 'at://' || did || '/app.bsky.feed.post/' || md5(n::VARCHAR)[:13]) AS subject,
            if(n % 5 = 0, NULL, 'bafyrei' || sha256(n::VARCHAR)[:52]) AS subject_cid,
            if(n % 10 = 1, '["bafkrei' || sha256(n::VARCHAR)[:52] || '"]', '[]') AS subject_blob_cids,
            'did:plc:' || md5((id % 20)::VARCHAR)[:24] AS created_by,
            TIMESTAMP '2025-01-01' + to_seconds(id) AS created_at
        FROM range({subjects}) subjects(n)
            JOIN (VALUES {steps}) steps(history, step, type, event) ON history = n % {len(HISTORIES)}
        ORDER BY id"""


def measure(bench: Bench) -> Iterator[Row]:
    each = bench.scaled(EVENTS // STEPS // len(HISTORIES))
    subjects, database = each * len(HISTORIES), bench.folder / "ozone.duckdb"
    by_state = "SELECT review_state, count(*) FROM result GROUP BY ALL ORDER BY ALL"
    cases = [
        ("ozone_subject_status", by_state, sorted((state, each) for state, _ in HISTORIES), 5),
        ("ozone_account_stats", "SELECT sum(total_strike_count)::BIGINT FROM result", [(each,)], None),
    ]
    with Network() as net:
        with bench.shell(net, database) as db:
            db.sql(fill(subjects), TIMEOUT)
        for view, check, wanted, goal in cases:
            with bench.shell(net, database) as db:
                before = cpu_seconds(db)
                # Into a table, so that every column is computed.
                seconds, _ = timed(db.sql, f"CREATE TEMP TABLE result AS FROM {view}", TIMEOUT)
                cpu = cpu_seconds(db) - before
                expect(view, db.rows(check), wanted)
            work = f"All of `{view}`, {subjects * STEPS:,} events on {subjects:,} subjects, cold"
            used = f"{number(cpu)} s of CPU"
            yield under(work, seconds, goal, " s", used) if goal else Row(work, used, figure=f"{number(seconds)} s")

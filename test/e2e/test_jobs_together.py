"""What one job or call must not do to another's content."""

import json
import signal

import pytest

from support import watching
from support.duck import IDLE, SqlError, eventually
from support.export_rows import Rows
from support.firehose import Firehose
from support.live_rules import SENT, add_live_rule, settled
from support.ozone import Ozone
from support.simnet import self_labels


def exported(db, *arguments):
    return sum(row["subjects"] for row in Rows(db).export("overwrite := true", *arguments).values())


@pytest.mark.both_versions
def test_a_capture_a_watch_and_a_sync_run_together_with_live_rules(as_admin, net, labeler, firehose, ozone):
    # The watch does not see this host, so only a fetch brings its posts.
    db, near, far = as_admin(), net.account(), net.account(pds=net.add_pds())
    conditions = {"label": "val = 'spam'", "post": "text = 'watched'", "ozone": "type = 'modEventEscalate'"}
    for kind, condition in conditions.items():
        add_live_rule(db, "label", f"by-{kind}", name=kind, kind=kind, condition=condition)
    db.start(labeler)
    watching.start(db, firehose, watching.ALL)
    db.sql("CALL skywatch_ozone_sync(hydrate := true)")

    expected = {}
    for _ in range(5):
        labeled, watched, escalated = net.post(far, "labeled"), net.post(near, "watched"), net.post(far, "escalated")
        labeler.label(labeled, "spam")
        ozone.emit(escalated, "modEventEscalate")
        expected |= {labeled["uri"]: ["by-label"], watched["uri"]: ["by-post"], escalated["uri"]: ["by-ozone"]}

    assert settled(db, 15) == [SENT] * 15
    assert {uri: ozone.labels(uri) for uri in expected} == expected
    eventually(lambda: db.count("posts") >= 15 and db.count("ozone_events") >= len(ozone.events()))
    assert db.count("skywatch_status() WHERE state = 'live' AND last_error IS NULL") == 3
    db.sql("CALL skywatch_stop()")
    stored = db.rows("SELECT text, origin, count(*) FROM posts GROUP BY ALL ORDER BY text")
    assert stored == [("escalated", "fetched", 5), ("labeled", "fetched", 5), ("watched", "sample", 5)]
    assert db.rows("SELECT text, labels FROM labeled_posts") == [("labeled", ["spam"])] * 5
    assert db.column("SELECT id FROM ozone_events ORDER BY id") == [event["id"] for event in ozone.events()]


@pytest.mark.parametrize("capture_keeps", [True, False])
def test_jobs_that_share_their_fetching_must_agree_on_keeping_bytes(db, net, labeler, capture_keeps):
    firehose = Firehose(net)
    db.start(labeler, f"hydrate_blobs := {capture_keeps}")
    refusal = db.error(watching.call(firehose, watching.ALL, f"hydrate_blobs := {not capture_keeps}"))
    assert f"capture runs with hydrate_blobs := {str(capture_keeps).lower()}" in refusal

    db.sql("CALL skywatch_stop('capture')")
    watching.start(db, firehose, watching.ALL, f"hydrate_blobs := {not capture_keeps}")
    with pytest.raises(SqlError, match="watch runs with hydrate_blobs"):
        db.start(labeler, f"hydrate_blobs := {capture_keeps}")


def test_a_watch_does_not_wait_for_the_fetches_of_a_capture(db, net, labeler):
    slow = net.add_pds()
    labeler.label(net.post(net.account(pds=slow), "slow", appview="hidden"))
    net.fault(slow, delay_ms=15_000)
    db.start(labeler)
    eventually(lambda: db.count("hydration"))

    watching.watch(db, Firehose(net), watching.ALL)

    assert db.rows("SELECT state, attempts FROM hydration") == [("pending", 0)]


def test_waiting_for_one_job_leaves_the_others_running(db, labeler):
    db.capture(labeler)
    db.sql("CALL skywatch_publish('mirror', every := INTERVAL '1 hour')")
    assert db.rows("SELECT job, state FROM skywatch_wait('capture')") == [("capture", "stopped")]
    assert "is NULL" in db.error("CALL skywatch_stop(NULL)")
    assert db.column("SELECT job FROM skywatch_status() WHERE state <> 'stopped'") == ["publish"]


@pytest.mark.parametrize("profile_comes_first", [True, False])
def test_a_remembered_post_of_an_account_that_opted_out_is_not_exported(db, net, labeler, profile_comes_first):
    firehose, author = Firehose(net), net.account()
    watching.start(db, firehose, watching.HOUR)

    def opt_out():
        net.profile(author, labels=self_labels("!no-unauthenticated"))
        watching.catch_up(db, firehose)

    if profile_comes_first:
        opt_out()
    labeler.label(net.post(author, "not for strangers"))
    watching.catch_up(db, firehose)
    db.capture(labeler)
    if not profile_comes_first:
        opt_out()

    assert db.column("SELECT origin FROM labeled_posts") == ["remembered"]
    assert exported(db) == 0
    assert exported(db, "include_opted_out := true") == 1


def test_a_report_of_a_later_version_leaves_the_labeled_one(shell, net, labeler):
    ozone, author = Ozone(net), net.account()
    db = shell(**ozone.admin_settings())
    labeler.label(net.post(author, "as labeled", rkey="edited"))
    db.capture(labeler)
    ozone.report(net.post(author, "cleaned up", rkey="edited"))

    db.sql(f"CALL skywatch_ozone_sync(hydrate := true, {IDLE})")

    assert db.rows("SELECT text, content_matches FROM labeled_posts") == [("as labeled", True)]


def test_a_version_that_a_backfill_and_a_fetch_both_bring_is_stored_once(db, net, labeler):
    author = net.account()
    post = net.post(author, "first", rkey="edited")
    labeler.label(post)
    db.capture(labeler, "hydrate := false")
    net.post(author, "second", rkey="edited")

    db.sql(f"CALL skywatch_backfill('{author}')")
    db.sql(f"CALL skywatch_hydrate('{post['uri']}')")

    assert db.column("SELECT value ->> 'text' FROM records") == ["second"]


def test_a_field_nested_without_end_hides_no_post_from_the_rules(db, net):
    firehose, junk = Firehose(net), []
    for _ in range(140):
        junk = [junk]
    post = net.post(net.account(), "free coins", junk=junk)
    db.sql("CALL skywatch_add_rule('c', kind := 'post', condition := $$text = 'free coins'$$, action := 'escalate')")

    watching.watch(db, firehose, watching.START)

    assert db.column("SELECT subject FROM rule_actions") == [post["uri"]]


@pytest.mark.both_versions
def test_ctrl_c_ends_an_export_to_a_store_that_does_not_answer(shell, net):
    db = shell(AWS_ENDPOINT_URL=net.pds)
    db.sql("CALL skywatch_init()")
    net.fault(net.pds, delay_ms=100_000)
    db.send("CALL skywatch_export('s3://bucket/dataset')")
    eventually(lambda: net.requests("bucket"))

    db.process.send_signal(signal.SIGINT)

    with pytest.raises(SqlError, match=r"(?i)interrupt|exited"):
        db.result(30)


def test_a_password_that_a_server_quotes_is_hidden_however_it_is_escaped(shell, net):
    password = 'syn"thetic\\word'
    net.fault(match="createSession", status=401, body=json.dumps({"error": "Refused", "message": password}))
    error = shell(BSKY_HANDLE=net.account(), BSKY_PASSWORD=password).error("CALL skywatch_recheck()")
    assert "<secret>" in error
    assert "thetic" not in error


def test_an_ozone_named_by_url_is_not_swapped_for_another(shell, net):
    db = shell(**Ozone(net).login_settings())
    assert "needs SKYWATCH_OZONE_ADMIN_PASSWORD" in db.error(f"CALL skywatch_ozone_sync('{Ozone(net).url}')")


def test_what_ozone_heard_was_deleted_or_a_rule_dismissed_is_not_exported(shell, net, labeler):
    ozone = Ozone(net)
    kept, deleted, dismissed = (net.post(net.account(), text) for text in ("kept", "deleted", "dismissed"))
    db = shell(**ozone.admin_settings())
    labeler.label(kept)
    labeler.label(deleted)
    db.capture(labeler)
    ozone.emit(deleted, "recordEvent", op="delete", timestamp="2026-01-01T00:00:00.000Z")
    ozone.report(dismissed)
    ozone.emit(dismissed, "modEventAcknowledge", request={"modTool": {"name": "skywatch"}})

    db.sql(f"CALL skywatch_ozone_sync(hydrate := true, {IDLE})")
    db.sql("CALL skywatch_export('dataset', reviewed_negatives := true)")

    assert db.count("posts") == 3
    assert db.column("SELECT text FROM 'dataset/posts/*.parquet'") == ["kept"]

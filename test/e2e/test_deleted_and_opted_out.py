"""What the firehose saw deleted, and the posts of sampled authors who opt out, stay out of exports."""

import pytest

from support.duck import eventually
from support.simnet import self_labels
from support.watching import ALL, HOUR, START, catch_up, start, texts, watch

HIDDEN = self_labels("!no-unauthenticated")


def exported(db, *arguments, kind="posts", column="text"):
    db.sql(f"CALL skywatch_export({', '.join(['$$dataset$$', 'overwrite := true', *arguments])})")
    return db.column(f"SELECT {column} FROM 'dataset/{kind}/*.parquet' ORDER BY 1")


def negatives(db):
    return exported(db, "presumed_negatives := true")


@pytest.mark.both_versions
@pytest.mark.parametrize("arguments", [(), (ALL,)], ids=["plain", "sampling"])
def test_labeled_content_that_is_seen_deleted_is_kept_and_not_exported(db, net, labeler, firehose, author, arguments):
    leaving, tidying = net.account(), net.account()
    deleted, profile = net.post(author, "deleted"), net.profile(tidying, displayName="deleted")
    net.profile(author, displayName="stays")
    for subject in (deleted, net.post(author, "stays"), net.post(leaving, "of a deleted account"), tidying, author):
        labeler.label(subject)
    db.capture(labeler)
    net.delete(deleted)
    net.delete(profile)
    net.set_account(leaving, status="deleted")

    watch(db, firehose, START, *arguments)

    assert (exported(db), exported(db, kind="profiles", column="display_name")) == (["stays"], ["stays"])
    assert texts(db) == ["deleted", "of a deleted account", "stays"]
    marked = db.column("SELECT subject FROM deletions WHERE reason = 'deleted' AND NOT erased")
    assert sorted(marked) == sorted([deleted["uri"], profile["uri"], leaving])


@pytest.mark.parametrize("arguments", [(HOUR,), (HOUR, ALL)], ids=["remembered", "sampled-too"])
def test_a_post_that_is_labeled_after_its_deletion_is_not_exported(db, net, labeler, firehose, author, arguments):
    deleted, kept = net.post(author, "deleted"), net.post(author, "stays")
    net.delete(deleted)
    watch(db, firehose, START, *arguments)
    db.sql("UPDATE sample_removals SET noticed_at = noticed_at - INTERVAL 2 HOURS")
    watch(db, firehose, *arguments)
    labeler.label(deleted)
    labeler.label(kept)

    db.capture(labeler)

    assert (texts(db), exported(db)) == (["deleted", "stays"], ["stays"])
    assert db.column("SELECT subject FROM deletions") == [deleted["uri"]]


def test_a_post_that_is_made_anew_is_exported_again(db, net, labeler, firehose, author):
    post = net.post(author, "back", "same")
    labeler.label(post)
    db.capture(labeler)
    start(db, firehose)
    net.delete(post)
    eventually(lambda: db.count("deletions"))

    net.post(author, "back", "same")

    catch_up(db, firehose)
    assert exported(db) == ["back"]


def test_deletions_of_what_was_never_stored_are_dropped_after_an_hour(db, net, firehose, author):
    db.sql(f"CALL skywatch_hydrate('{net.post(author)['uri']}')")
    net.delete(net.post(author))
    watch(db, firehose, START)
    assert db.value("UPDATE sample_removals SET noticed_at = noticed_at - INTERVAL 61 MINUTES RETURNING 1") == 1

    watch(db, firehose)

    assert (db.count("sample_removals"), db.count("deletions")) == (0, 0)


@pytest.mark.both_versions
@pytest.mark.parametrize("end", ["until_idle := INTERVAL 300 MILLISECONDS", "duration := INTERVAL 1 SECOND"])
def test_a_waiting_watch_learns_the_opt_outs_of_its_sample_in_batches(db, net, firehose, end):
    authors = [net.account() for _ in range(60)]
    for did in authors[::2]:
        net.profile(did, labels=HIDDEN, event={"silent": True})
    for number, did in enumerate(authors):
        net.post(did, "shown" if number % 2 else "hidden")

    start(db, firehose, START, ALL, end)

    assert negatives(db) == ["shown"] * 30
    assert len(net.requests("getProfiles")) <= 5 and net.requests("getRecord") == []


def test_without_an_appview_each_author_is_asked_for_once(shell, net, firehose, author):
    db, hiding = shell(SKYWATCH_APPVIEW="none"), net.account()
    net.profile(hiding, labels=HIDDEN, event={"silent": True})
    for _ in range(2):
        net.post(author, "shown")
        net.post(hiding, "hidden")
        watch(db, firehose, START, ALL)

    assert (negatives(db), len(net.requests("getRecord"))) == (["shown"] * 2, 2)


def test_an_author_who_could_not_be_looked_up_is_left_out_until_that_is_made_up(db, net, firehose, author, tmp_path):
    net.post(author, "unknown")
    for method in ("getProfiles", "getRecord"):
        net.fault(match=method, status=500)

    summary = watch(db, firehose, START, ALL)

    assert "opt-out" in summary["last_error"]
    assert db.value("SELECT sum(subjects)::INT FROM skywatch_export('first', presumed_negatives := true)") in (0, None)
    assert "opt-out is not known" in (tmp_path / "first/README.md").read_text()
    net.clear_faults()
    db.sql("CALL skywatch_hydrate()")
    assert negatives(db) == ["unknown"]


def test_an_inactive_authors_missing_profile_is_not_taken_for_consent(db, net, firehose, author):
    net.profile(author, labels=HIDDEN, event={"skip_replay": True})
    net.post(author, "of an author who hides")
    net.set_account(author, status="takendown", event={"skip_replay": True})
    net.fault(net.pds, "getRecord", status=400, body='{"error": "RecordNotFound"}')

    watch(db, firehose, START, ALL)

    assert texts(db) == ["of an author who hides"]
    assert db.rows("SELECT status, hides_from_logged_out FROM accounts") == [("takendown", None)]

"""A firehose commit is checked before it is stored or acted on."""

import pytest

from support.consumer import Consumer
from support.ruling import add_counter, add_rule, hits, uris
from support.simnet import POST
from support.watching import ALL, HOUR, START, catch_up, start, status, texts, watch

WRITTEN = "2025-01-02T03:04:05.000Z"


def lookups(net):
    return [one["target"].lstrip("/") for one in net.requests(service=net.plc)]


@pytest.mark.both_versions
def test_a_forged_commit_goes_to_rejects_and_causes_nothing(db, net, author, firehose):
    add_counter(db, "posts")
    add_rule(db, "coins", "contains(text, 'coins')", mode="live", explanation="counters.posts.total")
    kept = net.post(author, "kept")
    deletion = {"ops": [{"action": "delete", "path": kept["uri"].split("/", 3)[3], "cid": None}]}
    forged = [
        ({"forge": "signature"}, "not by the account's key"),
        ({"forge": "record"}, "does not lead to the record"),
        ({"fields": {"repo": net.account()}}, "another account's"),
        ({"fields": {"rev": "3" * 13}}, "another revision"),
    ]
    net.post(author, "with a deletion slipped in", event={"fields": deletion})
    for event, _ in forged:
        net.post(author, "forged coins", event=event)
    genuine = net.post(author, "genuine coins")

    summary = watch(db, firehose, START, ALL, HOUR)

    assert (texts(db), db.count("remembered")) == (["genuine coins", "kept"], 2)
    assert db.rows("SELECT subject, explanation FROM rule_actions") == [(genuine["uri"], "1")]
    reasons = db.column("SELECT reason FROM rejects ORDER BY seq")
    for reason, words in zip(reasons, ["still in its signed tree", *(words for _, words in forged)], strict=True):
        assert words in reason
    assert (summary["rejected"], summary["unchecked"]) == (5, 0)


def test_keys_are_looked_up_only_for_the_commits_that_matter(db, net, author, firehose):
    add_rule(db, "valid", "sig_status = 'valid' AND text = 'coins'")
    add_rule(db, "unchecked", "sig_status = 'unchecked' AND text = 'coins'")
    other_curve, keyless = net.account(repo_curve="p256"), net.account(retired=True)
    posts = [net.post(did, "coins") for did in (author, author, other_curve, keyless)]
    firehose.bulk(500)

    summary = watch(db, firehose, START)

    assert (hits(db, "valid"), hits(db, "unchecked")) == (uris(*posts[:3]), uris(posts[3]))
    assert (sorted(lookups(net)), summary["unchecked"]) == (sorted([author, other_curve, keyless]), 1)


@pytest.mark.parametrize("why", ["the directory is down", "verify is off"])
def test_without_a_key_a_commit_goes_on_unchecked(db, net, author, firehose, why):
    add_rule(db, "all", "true", explanation="sig_status")
    net.post(author, "unproved", event={"forge": "record"})
    net.fault(net.plc, status=500)

    watch(db, firehose, START, ALL, f"verify := {why != 'verify is off'}")

    assert (texts(db), db.column("SELECT explanation FROM rule_actions")) == (["unproved"], ["unchecked"])
    assert bool(lookups(net)) == (why != "verify is off")


def test_a_key_is_refreshed_on_a_failure_and_on_an_identity_event(db, net, author, firehose):
    def post(text, **event):
        net.post(author, text, event=event)
        catch_up(db, firehose)
        return len(lookups(net))

    start(db, firehose, "cursor := 4", ALL)
    assert (post("a"), post("b")) == (1, 1)
    net.set_account(author, repo_key="second", event={"silent": True})
    assert post("c") == 2
    firehose.announce("identity", author)
    assert post("d") == 3
    assert [post("forged", forge="signature") for _ in range(5)] == [4, 5, 6, 6, 6]

    assert (texts(db), status(db)["rejected"]) == (list("abcd"), 5)


def test_a_gap_in_an_accounts_revisions_is_counted(db, net, author, firehose):
    net.post(author, "lost", event={"silent": True})
    net.post(author, "after the gap")
    net.post(author, "before a sync", event={"silent": True})
    firehose.announce("sync", author)
    net.post(author, "after a sync")
    firehose.bulk(1000, authors=20)

    summary = watch(db, firehose, START, ALL, f"collections := '{POST}'")

    assert (summary["revision_gaps"], summary["rejected"], summary["unchecked"]) == (1, 0, 0)


def test_a_counters_key_never_takes_a_forged_commit_for_valid(db, net, author, firehose):
    add_counter(db, "posts", key="sig_status")
    net.post(author, "forged", event={"forge": "signature"})
    net.post(author, "genuine")

    watch(db, firehose, START)

    assert db.rows("SELECT key, total FROM counter_values") == [("valid", 1)]


def test_the_operations_on_one_record_count_as_one(db, net, author, firehose):
    add_counter(db, "posts", condition="sig_status = 'valid' AND op = 'create'")
    cid = net.post(net.account(), "coins", createdAt=WRITTEN, event={"silent": True})["cid"]
    made = {"action": "create", "path": f"{POST}/3l2222222222a", "cid": {"$link": cid}}
    passing = {**made, "path": f"{POST}/3l2222222222b"}
    ops = [made, passing, made, {**made, "action": "update"}, {**passing, "action": "delete", "cid": None}]
    net.post(author, "coins", createdAt=WRITTEN, rkey="3l2222222222a", event={"fields": {"ops": ops}})

    summary = watch(db, firehose, START, ALL)

    assert (texts(db), summary["rejected"], db.column("SELECT total FROM counter_values")) == (["coins"], 0, [1])


def test_a_watch_without_a_sample_checks_the_deletion_of_what_is_stored(db, net, author, firehose):
    deletion = {"action": "delete", "path": net.post(author, "kept")["uri"].split("/", 3)[3], "cid": None}
    watch(db, firehose, START, ALL)
    net.post(author, "forged", event={"forge": "signature", "fields": {"ops": [deletion]}})

    summary = watch(db, firehose)

    assert (texts(db), summary["rejected"]) == (["kept"], 1)


def test_a_genuine_commit_that_is_sent_again_counts_once(db, net, author, firehose):
    add_counter(db, "posts", condition="sig_status = 'valid'")
    net.post(author, "once")
    seq = firehose.head()
    frame = Consumer(firehose.url, seq - 1).socket.recv()

    def send_again():
        firehose.frame(frame.replace(b"cseq" + bytes([seq]), b"cseq" + bytes([firehose.head() + 1])))

    send_again()
    start(db, firehose, START)
    catch_up(db, firehose)
    send_again()
    catch_up(db, firehose)
    db.sql("CALL skywatch_stop()")

    assert db.column("SELECT total FROM counter_values") == [1]
    assert db.count("rejects WHERE reason LIKE '%no later than%'") == 2


def test_a_did_web_that_never_answers_holds_up_one_batch_only(db, net, firehose):
    add_rule(db, "all", "true", mode="live")
    silent = net.account(web=True)
    net.fault(None, "did.json", delay_ms=600_000)
    start(db, firehose, START)

    for text in ("first", "second"):
        net.post(silent, text)
        catch_up(db, firehose)

    assert (len(net.requests("did.json")), status(db)["unchecked"]) == (1, 2)

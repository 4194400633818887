"""sig_status, and what follows from it."""

import time

import pytest

from support.duck import eventually
from support.streams import SUBJECT, emit, follow

THEN, LATER = "2025-01-01T00:00:00.000Z", "2025-01-02T00:00:00.000Z"


def statuses(db):
    return dict(db.rows("SELECT val, sig_status FROM labels"))


@pytest.mark.parametrize("legacy_key", [False, True], ids=["multikey", "legacy"])
@pytest.mark.parametrize("curve", ["k256", "p256"])
def test_only_a_low_s_signature_by_the_labelers_key_is_valid(db, net, curve, legacy_key):
    labeler = net.labeler(curve=curve, legacy_key=legacy_key)
    for kind in ["valid", "high_s", "forged", "junk", "none"]:
        labeler.label(SUBJECT, kind, signature=kind)
    labeler.label(SUBJECT, "short", signature="none", sig={"$bytes": "AAAA"})

    db.capture(labeler)

    bad = dict.fromkeys(["high_s", "forged", "junk", "short"], "invalid")
    assert statuses(db) == {"valid": "valid", "none": "unsigned", **bad}
    assert db.column("SELECT val FROM active_labels ORDER BY val") == ["none", "valid"]


def test_the_signature_covers_the_fields_as_received(db, net):
    labeler, cid = net.labeler(flavor="skyware"), net.post(net.account())["cid"]
    variants = {
        "neg-false": {},
        "nulls": {"cid": None, "exp": None, "neg": None},
        "no-ver": {"ver": None},
        "offset": {"cts": "2025-01-01T09:00:00+09:00"},
        "nanoseconds": {"cts": "2025-01-01T00:00:00.123456789Z"},
        "all": {"cid": cid, "exp": LATER, "neg": True},
        "unknown-field": {"id": 17},
    }
    for name, fields in variants.items():
        labeler.label(SUBJECT, name, **fields)

    db.capture(labeler)

    assert statuses(db) == dict.fromkeys(variants, "valid")


def test_ozones_earliest_labels_are_valid_but_cannot_be_made_negations(db, labeler):
    labeler.label(SUBJECT, "early", signature="false_neg")
    labeler.label(SUBJECT, "altered", signature="false_neg", neg=True)

    db.capture(labeler)

    assert statuses(db) == {"early": "valid", "altered": "invalid"}


@pytest.mark.both_versions
def test_an_invalid_label_is_stored_but_neither_counted_nor_fetched(db, net, labeler):
    author = net.account()
    genuine, framed = net.post(author, "genuine"), net.post(author, "framed")
    labeler.label(genuine, cts=THEN)
    labeler.label(genuine, cts=LATER, neg=True, signature="forged")
    labeler.label(framed, signature="forged")

    db.capture(labeler)

    assert db.column("SELECT sig_status FROM labels ORDER BY id") == ["valid", "invalid", "invalid"]
    assert db.rows("SELECT text, labels, retracted FROM labeled_posts") == [("genuine", ["spam"], [])]
    assert db.column("SELECT uri FROM active_labels") == db.column("SELECT subject FROM hydration") == [genuine["uri"]]


@pytest.mark.parametrize("apart", [False, True], ids=["together", "apart"])
def test_a_forged_copy_does_not_shut_out_the_genuine_label(db, net, labeler, apart):
    post = net.post(net.account(), "labeled")
    labeler.label(post, cts=THEN, signature="forged")
    if apart:
        db.capture(labeler)
    labeler.label(post, cts=THEN)
    labeler.label(post, cts=THEN, signature="junk")

    db.capture(labeler)

    assert db.column("SELECT sig_status FROM labels") == ["valid"]
    assert db.rows("SELECT text, labels FROM labeled_posts") == [("labeled", ["spam"])]


def test_the_key_is_that_of_src_not_of_the_streams_owner(db, net, labeler):
    other = net.labeler(curve="p256")
    other.label(SUBJECT, "relayed", cts=THEN)
    labeler.label(SUBJECT, "claimed", src=other.did)
    labeler.label(SUBJECT, "keyless", src=net.account())
    # The genuine label is read into a database of its own, to be sent on with its signature.
    db.sql("ATTACH ':memory:' AS origin")
    db.capture(other, "database := 'origin'")
    sig = db.value("SELECT base64(sig) FROM origin.labels")
    labeler.label(SUBJECT, "relayed", src=other.did, cts=THEN, signature="none", sig={"$bytes": sig})

    db.capture(labeler)

    assert statuses(db) == {"relayed": "valid", "claimed": "invalid", "keyless": "unchecked"}


@pytest.mark.parametrize("web", [False, True], ids=["plc", "web"])
def test_keys_rotated_during_a_run_are_picked_up(db, net, web):
    labeler = net.labeler(web=web)
    post = net.post(net.account(), "under the third key")
    emit(labeler, "first")
    follow(db, labeler)
    eventually(lambda: statuses(db) == {"first": "valid"})

    labeler.rotate_key("p256")
    emit(labeler, "second")
    eventually(lambda: statuses(db).get("second") == "valid")
    # This one comes before another lookup is allowed.
    labeler.rotate_key("k256")
    labeler.label(post, "third")

    eventually(lambda: statuses(db) == dict.fromkeys(["first", "second", "third"], "valid"))
    eventually(lambda: db.column("SELECT text FROM posts") == ["under the third key"])
    assert db.count("labels") == 3


@pytest.mark.parametrize("flavor", ["ozone", "skyware"])
def test_labels_from_before_a_rotation_stay_valid_and_single(db, net, flavor):
    labeler = net.labeler(flavor=flavor)
    emit(labeler, "first")
    db.capture(labeler)
    emit(labeler, "second")
    labeler.rotate_key("p256")
    emit(labeler, "third")
    labeler.rotate_key("k256")
    emit(labeler, "fourth")

    db.capture(labeler, "cursor := 'start'")

    assert db.column("SELECT sig_status FROM labels") == ["valid"] * 4


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_labels_are_checked_once_the_key_can_be_had(shell, net, labeler, restart):
    db = shell()
    net.set_service(net.plc, down=True)
    follow(db, labeler)
    # No replay has them, so the check must come from what was stored.
    labeler.labels([{"uri": SUBJECT, "val": kind, "signature": kind} for kind in ("valid", "forged")], skip_replay=True)
    emit(labeler, "last")
    eventually(lambda: statuses(db) == dict.fromkeys(["valid", "forged", "last"], "unchecked"))
    before = db.rows("SELECT id, val, seq, received_at FROM labels ORDER BY id")

    if restart:
        db.kill()
    net.set_service(net.plc, down=False)
    if restart:
        db = shell()
        db.capture(labeler)

    eventually(lambda: statuses(db) == {"valid": "valid", "forged": "invalid", "last": "valid"})
    assert db.rows("SELECT id, val, seq, received_at FROM labels ORDER BY id") == before


def test_a_forged_negation_sent_twice_while_the_key_is_away_retracts_nothing(db, net, labeler):
    net.set_service(net.plc, down=True)
    follow(db, labeler)
    labeler.label(SUBJECT, cts=THEN)
    negation = {"uri": SUBJECT, "val": "spam", "neg": True, "cts": LATER}
    labeler.labels([negation | {"signature": kind} for kind in ("forged", "junk")], one_frame=True, skip_replay=True)
    emit(labeler, "last")
    eventually(lambda: db.count("labels") == 3)
    db.sql("CALL skywatch_stop()")
    net.set_service(net.plc, down=False)

    db.capture(labeler)

    assert db.column("SELECT sig_status FROM labels ORDER BY id") == ["valid", "invalid", "valid"]
    assert db.column("SELECT val FROM active_labels ORDER BY val") == ["last", "spam"]


def test_without_verify_labels_stay_unchecked_until_a_replay_with_it(db, labeler):
    for kind in ["valid", "forged", "none"]:
        labeler.label(SUBJECT, kind, signature=kind)

    db.capture(labeler, "verify := false")
    assert statuses(db) == {"valid": "unchecked", "forged": "unchecked", "none": "unsigned"}

    db.capture(labeler, "cursor := 'start'")
    assert statuses(db) == {"valid": "valid", "forged": "invalid", "none": "unsigned"}
    assert db.count("labels") == 3


def test_many_forged_labels_cause_few_lookups(db, net, labeler):
    follow(db, labeler)
    started = time.monotonic()
    for number in range(1, 41):
        forged = [{"uri": SUBJECT, "val": f"{number}-{index}", "signature": "forged"} for index in range(5)]
        labeler.labels(forged)
        eventually(lambda number=number: db.count("labels") == 5 * number)

    lookups, seconds = len(net.requests(labeler.did, net.plc)), time.monotonic() - started

    assert db.count("labels WHERE sig_status = 'invalid'") == 200
    # The first key, the declaration, and a document with its history at most every two seconds.
    assert 2 <= lookups <= 4 + seconds

"""skywatch_undo, through Ozone and through our own labeler."""

import pytest

from support.acting import act
from support.duck import eventually
from support.live_rules import SENT, add_live_rule, from_rules, outcomes, settled, wait_for_a_failed_try
from support.ozone import DEFS
from support.ruling import uris
from support.undoing import CONFIRMED, add_rule_with, alter, undo, undo_call
from support.watching import START, start, watch

APPLIED = ("applied", None)
BAD_ACTIONS = "SELECT id FROM rule_actions WHERE rule <> 'good'"


@pytest.fixture
def db(as_admin):
    return as_admin()


def in_force(db):
    """Our own labeler's labels."""
    latest = "SELECT uri, val FROM issued_labels GROUP BY ALL HAVING NOT arg_max(neg, seq) ORDER BY ALL"
    return db.rows(latest)


def test_every_action_is_reversed_in_ozone_once_and_a_dry_run_changes_nothing(db, net, ozone, firehose, author):
    values = {"flag": "seen", "label": "spam", "unlabel": "rude", "tag": "watched", "report": "spam"}
    posts = {name: net.post(author, name) for name in [*values, "escalate", "acknowledge", "takedown", "comment"]}
    ozone.label(posts["unlabel"], "rude")
    ozone.report(posts["acknowledge"])
    for action in posts:
        add_live_rule(db, action, values.get(action))
    add_live_rule(db, "label", "rude", name="good", condition="text = 'label'")
    watch(db, firehose, START)
    db.sql("CALL skywatch_drop_rule('label')")
    ids = f"ids := {db.column(BAD_ACTIONS)}"
    uri = {action: post["uri"] for action, post in posts.items()}
    final = {(uri[action], action): ("skipped", f"the action {action} cannot be undone") for action in posts}
    final = {key: fate for key, fate in final.items() if key[1] in ("acknowledge", "comment")}
    reverses = {"label": "unlabel", "unlabel": "label", "tag": "untag", "takedown": "reverse_takedown"}
    reverses |= {"report": "acknowledge", "escalate": "acknowledge", "flag": "unflag"}
    due = [(uri[action], reverse) for action, reverse in reverses.items()]
    before = ozone.events(), db.rows("FROM rule_actions ORDER BY id"), db.rows("FROM rule_flags")

    assert undo(db, None, ids, "dry_run := true") == final | dict.fromkeys(due, ("dry_run", None))
    for prefix in ("DESCRIBE", "PREPARE later AS"):
        db.sql(f"{prefix} FROM {undo_call(None, ids)}")
    assert (ozone.events(), db.rows("FROM rule_actions ORDER BY id"), db.rows("FROM rule_flags")) == before

    assert undo(db, None, ids) == final | dict.fromkeys(due, SENT) | {(uri["flag"], "unflag"): APPLIED}

    assert [ozone.labels(posts[action]) for action in ("label", "unlabel", "takedown")] == [["rude"], ["rude"], []]
    assert "watched" not in ozone.status(posts["tag"])["tags"]
    assert not ozone.status(posts["takedown"])["takendown"]
    assert {ozone.status(posts[action])["reviewState"] for action in ("report", "escalate")} == {f"{DEFS}reviewClosed"}
    assert db.count("rule_flags") == 0
    events = ozone.events()
    assert "[skywatch_undo of the rule label]" in [event["event"]["comment"] for event in from_rules(ozone)]
    assert (undo(db, None, ids), ozone.events()) == (final, events)


def test_what_a_moderator_has_decided_since_is_left_alone(db, net, ozone, firehose):
    add_rule_with(db, "bad", "[{action: 'label', value: 'spam'}, {action: 'report'}]", target="account")
    add_live_rule(db, "takedown", target="account")
    dids = relabeled, reviewed, negated, reported, upheld, restored = [net.account() for _ in range(6)]
    for did in dids:
        net.post(did, "takedown" if did in (upheld, restored) else "")
    watch(db, firehose, START)
    ozone.label(relabeled, "spam")
    ozone.emit(reviewed, "modEventAcknowledge")
    ozone.negate(negated, "spam")
    ozone.report(reported)
    ozone.emit(upheld, "modEventResolveAppeal")
    ozone.emit(restored, "modEventReverseTakedown")

    assert undo(db, "takedown") == {
        (upheld, "reverse_takedown"): CONFIRMED,
        (restored, "reverse_takedown"): ("skipped", "it is not taken down"),
    }
    found = undo(db, "bad")

    assert [found[did, "unlabel"] for did in dids[:4]] == [
        *(CONFIRMED, CONFIRMED),
        *(("skipped", "it does not have that label"), SENT),
    ]
    assert found[reported, "acknowledge"] == ("skipped", "others have asked for a review too")
    assert [ozone.labels(did) for did in dids[:5]] == [["spam"], ["spam"], [], [], ["!takedown", "spam"]]


@pytest.mark.both_versions
def test_our_labeler_negates_and_closes_only_what_the_rule_did(serving, net, own, firehose, author):
    db = serving()
    add_rule_with(db, "bad", "[{action: 'label', value: 'spam'}, {action: 'report'}, {action: 'flag', value: 'seen'}]")
    posts = [net.post(author) for _ in range(4)]
    plain, reported, relabeled, reviewed = uris(*posts)
    watch(db, firehose, START)
    settled(db, 12)
    assert own.report(net.account(), posts[1])[0] == 200
    act(db, relabeled)
    act(db, reviewed, "acknowledge", None)
    rehearsed = undo(db, "bad", "dry_run := true")
    assert db.count("issued_labels") == db.count("rule_flags") == 4

    found = undo(db, "bad")

    assert rehearsed == {key: ("dry_run", None) if fate in (SENT, APPLIED) else fate for key, fate in found.items()}
    assert [found[uri, "unlabel"] for uri in uris(*posts)] == [SENT, SENT, CONFIRMED, CONFIRMED]
    assert in_force(db) == [(relabeled, "spam"), (reviewed, "spam")]
    assert db.rows("SELECT uri, cid FROM issued_labels WHERE neg ORDER BY uri") == [
        (post["uri"], post["cid"]) for post in posts[:2]
    ]
    assert db.rows(f"SELECT subject, reported_by = '{own.did}' FROM reports WHERE resolved_at IS NULL") == [
        (reported, False)
    ]
    assert (found[plain, "unflag"], db.count("rule_flags")) == (APPLIED, 0)
    assert {state for state, _ in undo(db, "bad").values()} == {"skipped"}
    assert db.rows("SELECT labels, negated FROM rule_stats") == [(4, 2)]
    assert db.count("issued_labels") == 6


def test_a_period_or_ids_narrow_it_and_no_quota_holds_it_back(as_labeler, net, firehose, author):
    db = as_labeler(SKYWATCH_QUOTA_LABELS=5)
    add_live_rule(db, "label", "spam")
    posts = uris(*(net.post(author, "label") for _ in range(5)))
    watch(db, firehose, START)
    ids = db.column("SELECT id FROM rule_actions ORDER BY id")
    db.sql(f"UPDATE rule_actions SET created_at = TIMESTAMP '2025-10-01' + to_days((id - {ids[0]})::INTEGER)")

    for rule, arguments, words in [
        (None, [], "say what to undo"),
        (None, ["since := '2025-10-01'"], "say what to undo"),
        ("labl", [], "there is no rule"),
        ("label", ["since := NULL"], "since is NULL"),
        ("label", ["ids := NULL"], "ids is NULL"),
        ("label", ["dry_run := NULL"], "dry_run is NULL"),
        ("label", ["ids := ['one']"], "ids are those of rule_actions"),
        ("label", ["since := '2025-10-03'", "until := '2025-10-02'"], "must be earlier"),
    ]:
        assert words in db.error(f"FROM {undo_call(rule, *arguments)}")
    for rule, arguments, expected in [
        ("label", ["ids := []"], []),
        ("label", ["since := DATE '2025-10-02'", "until := TIMESTAMP '2025-10-03'"], [posts[1]]),
        ("label", [f"ids := {ids[:3]}", "since := '2025-10-02'"], [posts[2]]),
        (None, [f"ids := [{ids[3]}]"], [posts[3]]),
        ("label", ["until := '2025-10-02'"], [posts[0]]),
    ]:
        assert undo(db, rule, *arguments) == {(uri, "unlabel"): SENT for uri in expected}

    assert in_force(db) == [(posts[4], "spam")]


def test_the_rule_does_not_do_it_again_until_it_is_changed(as_labeler, net, firehose, author):
    db = as_labeler()
    add_live_rule(db, "label", "spam", target="account")

    def post_again():
        net.post(author, "label")
        watch(db, firehose, START)
        return outcomes(db)[-1]

    assert (post_again(), undo(db, "label")) == (SENT, {(author, "unlabel"): SENT})
    assert post_again() == ("skipped", "this was undone, and the rule has not changed since")
    alter(db, "label", "condition := $$ text = 'label' $$")
    assert (post_again(), in_force(db)) == (SENT, [(author, "spam")])


@pytest.mark.parametrize("through", ["ozone", "labeler"])
def test_a_label_comes_back_on_the_version_that_had_it(as_labeler, net, ozone, firehose, author, through):
    db = as_labeler(**ozone.admin_settings(), SKYWATCH_ACT_THROUGH=through)
    add_live_rule(db, "label", "spam")
    add_live_rule(db, "unlabel", "spam")
    labeled, _ = (net.post(author, text, rkey="edited") for text in ("label", "unlabel"))
    watch(db, firehose, START)

    assert undo(db, "unlabel") == {(labeled["uri"], "label"): SENT}

    versions = [event["subject"]["cid"] for event in from_rules(ozone)] + db.column("SELECT cid FROM issued_labels")
    assert versions == [labeled["cid"]] * 3


def test_it_goes_where_the_action_went(as_admin, as_labeler, net, ozone, firehose, author):
    db = as_admin()
    add_live_rule(db, "label", "spam")
    first = net.post(author, "label")
    watch(db, firehose, START)
    db.close()
    db = as_labeler()
    second = net.post(author, "label")
    watch(db, firehose)
    assert "SKYWATCH_OZONE" in db.error(f"FROM {undo_call('label')}")
    assert db.count("rule_actions") == 2
    db.close()
    db = as_labeler(**ozone.admin_settings(), SKYWATCH_ACT_THROUGH="labeler")

    assert undo(db, "label") == {(uri, "unlabel"): SENT for uri in uris(first, second)}

    assert (ozone.labels(first), in_force(db), db.count("issued_labels")) == ([], [], 2)


def test_a_pending_action_is_withdrawn_and_one_that_may_have_got_through_is_undone_later(
    db, net, ozone, firehose, author
):
    add_rule_with(db, "bad", "[{action: 'label', value: 'spam'}, {action: 'takedown'}]")
    post = net.post(author)
    net.fault(ozone.url, "emitEvent", status=502, handled=True, times=1)
    watch(db, firehose, START)
    wait_for_a_failed_try(db)

    found = undo(db, "bad")

    assert found[post["uri"], "reverse_takedown"] == ("skipped", "it was still pending, and is withdrawn")
    assert "undo it again" in found[post["uri"], "unlabel"][1]
    start(db, firehose)
    assert settled(db, 4)[:2] == [SENT, ("skipped", "it was undone before it was sent")]
    assert (undo(db, "bad"), ozone.labels(post)) == ({(post["uri"], "unlabel"): SENT}, [])


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_an_action_whose_answer_never_came_is_neither_withdrawn_nor_sent_elsewhere(
    as_admin, as_labeler, net, ozone, firehose, author, ending
):
    db = as_admin()
    add_live_rule(db, "label", "spam")
    post = net.post(author, "label")
    net.fault(ozone.url, "emitEvent", delay_after_ms=60_000, times=1)
    start(db, firehose, START)
    eventually(lambda: from_rules(ozone))
    if ending == "kill":
        db.kill()
    else:
        db.sql("CALL skywatch_stop()")
        db.close()
    db = as_labeler(**ozone.admin_settings(), SKYWATCH_ACT_THROUGH="labeler")

    assert "undo it again" in undo(db, "label")[post["uri"], "unlabel"][1]

    watch(db, firehose)
    assert db.rows("SELECT state, destination FROM rule_actions WHERE undoes IS NULL") == [("sent", "ozone")]
    assert in_force(db) == []
    assert (undo(db, "label"), ozone.labels(post)) == ({(post["uri"], "unlabel"): SENT}, [])


def test_an_action_by_hand_that_is_undone_while_it_is_retried_is_not_sent(db, net, ozone, firehose, author):
    net.fault(ozone.url, "emitEvent", status=502, times=1)
    assert act(db, author)[0][0] == "pending"

    undo(db, None, f"ids := {db.column('SELECT id FROM rule_actions')}")

    start(db, firehose)
    assert settled(db, 2)[0] == ("skipped", "it was undone before it was sent")
    assert ozone.labels(author) == []

"""Reports and appeals to our own labeler."""

import time

import pytest

from support.acting import SENT, act
from support.duck import eventually
from support.live_rules import add_live_rule, settled
from support.own_labeler import APPEAL, CREATE_REPORT, SPAM, ask, report_body

HOSTILE = "'); DROP TABLE reports; --\n<!channel> <b>\0 🦋"


@pytest.fixture
def reporter(net):
    return net.account()


@pytest.mark.both_versions
def test_a_report_is_stored_as_text_fetched_told_and_resolved(serving, net, own, webhook, author, reporter):
    db, post = serving(SKYWATCH_SLACK_WEBHOOK=webhook.url), net.post(author, "free coins")

    code, answer = own.report(reporter, post, reason=HOSTILE)

    expected = report_body(post, reason=HOSTILE) | {"id": 1, "reportedBy": reporter, "createdAt": answer["createdAt"]}
    assert (code, answer) == (200, expected)
    assert db.rows("SELECT * EXCLUDE (created_at) FROM reports") == [
        (1, post["uri"], post["cid"], SPAM, HOSTILE, reporter, False, None, None)
    ]
    eventually(lambda: db.column("SELECT text FROM posts") == ["free coins"])
    [notice] = eventually(webhook.texts)
    assert notice.startswith(
        f"Report from {reporter}: reasonSpam on {post['uri']}\nText: '); DROP TABLE reports; -- &lt;!"
    )

    net.delete(post)
    assert act(db, post, "acknowledge", None) == [SENT]
    assert act(db, post, "acknowledge", None) == [("skipped", "it is not awaiting review")]
    db.sql(f"CALL skywatch_forget('{reporter}')")
    assert db.rows("SELECT resolved_at NOTNULL, reason FROM reports") == [(True, None)]


def test_only_a_good_token_of_the_present_key_is_taken(serving, net, own, author, reporter):
    db, body = serving(), report_body(author)
    used, outdated, other = own.token(reporter), own.token(reporter), net.account(repo_curve="p256")
    assert own.post_report(used, body)[0] == 200
    refused = [
        used,
        "junk",
        own.token(reporter).rpartition(".")[0] + ".",
        own.token(reporter, aud=author),
        own.token(reporter, aud=f"{own.did}#atproto_pds"),
        own.token(reporter, lxm="com.atproto.repo.createRecord"),
        own.token(reporter, lxm=None),
        own.token(reporter, exp=int(time.time()) - 1),
        own.token(reporter, exp=None),
        own.token(reporter, iss=author),
        own.token(reporter, iss=f"did:plc:{'z' * 24}"),
        own.token(reporter, {"typ": "at+jwt"}),
        own.token(reporter, {"alg": "none"}),
        own.token(other),
    ]
    assert [own.post_report(token, body)[0] for token in refused] == [401] * len(refused)
    assert ask(f"{own.service}/xrpc/{CREATE_REPORT}", b"{}")[1]["error"] == "AuthMissing"

    net.set_account(reporter, repo_key="the next")
    assert own.post_report(outdated, body)[0] == 401
    taken = [
        own.token(reporter, aud=f"{own.did}#atproto_labeler"),
        own.token(reporter, high_s=True),
        own.token(other, {"alg": "ES256"}, high_s=True),
    ]
    assert [own.post_report(token, body)[0] for token in taken] == [200] * 3
    assert db.count("reports") == 4


def test_bad_reports_are_refused(serving, net, own, author, reporter):
    own.declare("spam", reasonTypes=[SPAM])
    db, post = serving(), net.post(author)
    for body in [
        report_body(author, reason="é" * 2001),
        report_body(author, reason=5),
        report_body(author, "spam"),
        report_body(author, "com.atproto.moderation.defs#reasonRude"),
        report_body("author.test"),
        report_body(post | {"cid": "none"}),
        [],
    ]:
        assert own.post_report(own.token(reporter), body)[0] == 400, body
    assert own.report(reporter, post, "tools.ozone.report.defs#reasonMisleadingSpam", reason="👍🏽" * 2000)[0] == 200
    assert db.count("reports") == 1


def test_only_the_owner_appeals_and_an_account_one_at_a_time(serving, net, own, author, reporter):
    db = serving()
    assert own.report(reporter, author, APPEAL)[0] == 403
    assert [own.report(author, author, APPEAL)[1].get("error") for _ in range(2)] == [None, "AlreadyAppealed"]
    assert own.report(author, net.post(author), "tools.ozone.report.defs#reasonAppeal")[0] == 200
    act(db, author, "acknowledge", None)
    assert own.report(author, author, APPEAL)[0] == 200
    assert db.count("reports WHERE is_appeal AND resolved_at IS NULL") == 2


def test_one_account_cannot_flood_the_table_even_across_a_restart(serving, own, author, reporter):
    db = serving(SKYWATCH_REPORT_RATE="3/h")
    assert [own.report(reporter, author)[0] for _ in range(4)] == [200, 200, 200, 429]
    db.sql("CALL skywatch_stop()")
    db.sql("CALL skywatch_serve()")
    assert [own.report(by, author)[0] for by in (reporter, author)] == [429, 200]


def test_refused_reports_cost_few_lookups_and_shut_out_no_other_account(serving, net, own, author, reporter):
    serving(SKYWATCH_REPORT_RATE="2/h", SKYWATCH_SERVE_RATE="5/h")
    outdated = [own.token(reporter) for _ in range(8)]
    net.set_account(reporter, repo_key="the next")
    assert [own.post_report(token, report_body(author))[0] for token in outdated] == [401] * 4 + [429] * 4
    assert (len(net.requests(reporter, net.plc)), own.report(author, author)[0]) == (4, 200)


@pytest.mark.both_versions
def test_rules_run_on_reports_but_not_on_their_own(serving, net, own, author, reporter):
    db, post = serving(), net.post(author, "free coins")
    is_scam = f"contains(reason, 'scam') AND reason_type = '{SPAM}' AND reported_by <> did AND NOT is_appeal"
    add_live_rule(db, "label", "spam", kind="report", condition=is_scam)
    add_live_rule(db, "report", "rude", kind="report", condition="true", target="account", comment="look closer")

    own.report(reporter, post | {"cid": net.post(author, "another")["cid"]}, reason="a scam")

    assert settled(db, 2) == [SENT, SENT]
    assert db.rows("SELECT uri, cid FROM issued_labels") == [(post["uri"], post["cid"])]
    assert db.rows("SELECT subject, reported_by, reason, rule FROM reports WHERE id = 2") == [
        (author, own.did, "look closer", "report")
    ]
    assert db.value("SELECT examined FROM skywatch_backtest('label')") == 1
    assert act(db, author, "report", "rude") == [("skipped", "it was reported for that reason within the last day")]


def test_an_acknowledgement_that_has_waited_closes_no_later_appeal(serving, net, own, author, reporter):
    db = serving(SKYWATCH_LABEL_RATE="1/h")
    own.report(reporter, author)
    act(db, reporter)
    assert [state for state, _ in act(db, author) + act(db, author, "acknowledge", None)] == ["pending"] * 2
    own.report(author, author, APPEAL)

    db.sql("CALL skywatch_stop()")
    db.sql("SET skywatch_label_rate = 'none'")
    db.sql("CALL skywatch_serve()")

    assert settled(db, 3) == [SENT] * 3
    assert db.rows("SELECT is_appeal, resolved_at IS NULL FROM reports ORDER BY id") == [(False, False), (True, True)]


def test_a_reported_post_is_no_presumed_negative(serving, net, own, author, reporter):
    db, reported = serving(), net.post(author, "reported")
    own.report(reporter, reported)
    db.sql(f"CALL skywatch_hydrate('{net.post(author, 'plain')['uri']}')")
    eventually(lambda: db.count("posts") == 2)

    db.sql("CALL skywatch_export('dataset', presumed_negatives := true)")

    assert db.column("SELECT text FROM 'dataset/posts/*.parquet'") == ["plain"]


def test_slack_can_be_spared_the_reports(serving, own, webhook, author, reporter):
    db = serving(SKYWATCH_SLACK_WEBHOOK=webhook.url, SKYWATCH_SLACK_REPORTS="false")
    own.report(reporter, author)
    act(db, author)
    db.sql("CALL skywatch_stop()")
    assert webhook.texts() == [f"By hand: label spam on {author}"]


def test_an_address_that_sends_forged_tokens_is_held_off(serving, net, own, author):
    serving(SKYWATCH_SERVE_RATE="3/h")
    forged = [own.token(author, iss=net.account()) for _ in range(5)]
    assert [own.post_report(token, report_body(author))[0] for token in forged] == [401] * 3 + [429] * 2

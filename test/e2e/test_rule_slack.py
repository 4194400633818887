"""What a webhook is told of the actions that live rules have sent."""

import json
from itertools import pairwise

import pytest

from support.duck import IDLE, eventually, quote
from support.live_rules import (
    SENT,
    add_live_rule,
    post_many,
    settled,
)
from support.watching import START, start, status, watch


def test_slack_is_told_of_sent_actions_in_plain_text(as_admin, net, ozone, firehose, webhook, author):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url)
    add_live_rule(db, "label", "spam")
    add_live_rule(db, "tag", "quiet", notify="false")
    ozone.label(net.post(author, "label"), "spam")
    post = net.post(author, 'label tag <!channel> <https://a.test|*b*> & "}\nRule x: takedown ' + "é" * 400)

    watch(db, firehose, START)

    quoted = 'label tag &lt;!channel&gt; &lt;https://a.test|*b*&gt; &amp; "} Rule x: takedown ' + "é" * 236
    text = f"Rule label: label spam on {post['uri']}\nText: {quoted}"
    assert webhook.messages() == [
        {
            "text": text,
            "blocks": [{"type": "section", "text": {"type": "plain_text", "text": text, "emoji": False}}],
            **dict.fromkeys(["mrkdwn", "unfurl_links", "unfurl_media"], False),
        }
    ]
    assert db.count("rule_actions WHERE excerpt NOTNULL") == 3


def test_a_burst_of_actions_shares_messages(as_admin, net, firehose, webhook, author):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url)
    add_live_rule(db, "label", "spam")
    post_many(net, author, 60)

    watch(db, firehose, START)

    assert sum(int(text.split()[1]) if text.startswith("And ") else 1 for text in webhook.texts()) == 60
    assert len(webhook.messages()) < 60
    assert max(len(message["blocks"]) for message in webhook.messages()) <= 50


def test_a_trickle_of_actions_is_told_a_second_apart(as_admin, net, firehose, webhook, author):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url)
    add_live_rule(db, "label", "spam")
    start(db, firehose, START)

    for count in range(1, 6):
        net.post(author, "label")
        settled(db, count)

    eventually(lambda: len(webhook.texts()) == 5)
    times = [request["at"] for request in net.requests(service=webhook.service)]
    assert min(later - earlier for earlier, later in pairwise(times)) >= 1


def test_notices_wait_for_a_webhook_that_limits_requests(as_admin, net, firehose, webhook, author):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url)
    add_live_rule(db, "label", "spam")
    net.fault(webhook.service, status=429, headers={"retry-after": "2"}, times=1)
    net.post(author, "label first")
    start(db, firehose, START)
    eventually(lambda: net.requests(service=webhook.service))

    net.post(author, "label second")

    eventually(lambda: [text.split()[-1] for text in webhook.texts()] == ["first", "second"])
    refused, accepted, *_ = net.requests(service=webhook.service)
    assert accepted["at"] - refused["at"] >= 1.9


def test_the_text_of_a_forgotten_account_is_not_quoted(as_admin, net, firehose, webhook, author):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url)
    add_live_rule(db, "label", "spam")
    db.sql(f"CALL skywatch_forget('{author}')")
    post = net.post(author, "label")

    watch(db, firehose, START)

    assert webhook.texts() == [f"Rule label: label spam on {post['uri']}"]


def test_text_that_is_forgotten_while_its_notice_waits_is_not_quoted(as_admin, net, firehose, webhook, author):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url)
    add_live_rule(db, "label", "spam")
    net.fault(webhook.service, status=429, headers={"retry-after": "1"})
    post = net.post(author, "label")
    start(db, firehose, START)
    eventually(lambda: net.requests(service=webhook.service))

    db.sql(f"CALL skywatch_forget('{author}')")
    refused = len(net.requests(service=webhook.service))
    eventually(lambda: len(net.requests(service=webhook.service)) > refused)
    net.clear_faults()

    eventually(webhook.texts)
    assert webhook.texts() == [f"Rule label: label spam on {post['uri']}"]


@pytest.mark.parametrize(
    ("fault", "why"),
    [
        ({"status": 404, "body": {"error": "NoHook", "message": "no synthetic-webhook-secret"}}, "answered HTTP 404"),
        ({"status": 429}, "limits requests"),
        ({"delay_ms": 600_000}, "timed out"),
        ({"mangle": "hang_up"}, ""),
    ],
    ids=["404", "429", "hangs", "cut"],
)
def test_a_failing_webhook_stops_nothing_and_its_url_stays_secret(
    as_admin, net, firehose, webhook, author, tmp_path, fault, why
):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url, LOG_LEVEL="debug")
    add_live_rule(db, "label", "spam")
    net.fault(webhook.service, **fault)
    net.post(author, "label")
    start(db, firehose, START)
    eventually(lambda: "Slack could not be told" in (status(db)["message"] or ""))

    net.post(author, "label")

    assert settled(db, 2) == [SENT] * 2
    assert f"the webhook {why}".strip() in status(db)["message"]
    shown = json.dumps([status(db), db.sql("FROM duckdb_settings()"), db.sql("FROM rule_actions")])
    db.close()
    written = shown.encode() + b"".join(file.read_bytes() for file in tmp_path.iterdir() if file.is_file())
    assert b"synthetic-webhook-secret" not in written


def test_a_webhook_that_is_no_url_is_refused_without_being_shown(as_admin, firehose, webhook):
    db = as_admin(SKYWATCH_SLACK_WEBHOOK=webhook.url.replace("http", "ftp"))

    error = db.error(f"CALL skywatch_watch({quote(firehose.url)}, {IDLE})")

    assert "SKYWATCH_SLACK_WEBHOOK" in error
    assert "synthetic-webhook-secret" not in error

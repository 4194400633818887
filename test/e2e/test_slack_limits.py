"""Notices that do not fit into one Slack message."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from support.duck import eventually
from support.live_rules import add_live_rule, post_many
from support.watching import START, start, watch

# Four bytes in a message, five once escaped, and six as JSON.
LONG_TEXT = "label " + "🦋&\x01" * 98


class Slack(BaseHTTPRequestHandler):
    """Accepts every message but the second, which gets the server's `second` status if it has one."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.server.requests += 1
        status = (self.server.requests == 2 and self.server.second) or 200
        (self.server.bodies if status == 200 else self.server.refused).append(body)
        self.send_response(status)
        if status == 429:
            self.send_header("retry-after", "1")
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def slack():
    with ThreadingHTTPServer(("127.0.0.1", 0), Slack) as server:
        server.requests, server.second, server.bodies, server.refused = 0, None, [], []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def db(as_admin, slack):
    return as_admin(SKYWATCH_SLACK_WEBHOOK=f"http://127.0.0.1:{slack.server_port}/hook")


def sections(bodies):
    return [block["text"]["text"] for body in bodies for block in json.loads(body)["blocks"]]


def subjects(bodies):
    return sorted(text.split("\n")[0].split()[-1] for text in sections(bodies))


def acted_on(db):
    return db.column("SELECT subject FROM rule_actions ORDER BY subject")


@pytest.mark.parametrize("second", [None, 429])
def test_long_notices_are_split_and_each_is_told_once(db, net, firehose, author, slack, second):
    slack.second = second
    add_live_rule(db, "label", "spam")
    post_many(net, author, 40, LONG_TEXT)

    watch(db, firehose, START)

    assert len(acted_on(db)) == 40
    assert subjects(slack.bodies) == acted_on(db)
    assert 8_000 < max(map(len, slack.bodies)) <= 16_000
    assert len(slack.refused) == bool(second)


def test_the_count_of_unlisted_notices_survives_a_split(db, net, firehose, author, slack):
    add_live_rule(db, "label", "spam")
    post_many(net, author, 100, LONG_TEXT)

    watch(db, firehose, START)

    assert sum(int(text.split()[1]) if text.startswith("And ") else 1 for text in sections(slack.bodies)) == 100


@pytest.mark.parametrize(("second", "is_sent_again"), [(500, True), (504, False)])
def test_a_failed_part_costs_no_other_and_is_sent_again_unless_it_may_have_been_posted(
    db, net, firehose, author, slack, second, is_sent_again
):
    slack.second = second
    add_live_rule(db, "label", "spam")
    post_many(net, author, 20, LONG_TEXT)

    start(db, firehose, START)

    def told():
        return subjects(slack.bodies + ([] if is_sent_again else slack.refused))

    eventually(lambda: len(told()) >= 20, 90)
    assert (told(), len(slack.refused)) == (acted_on(db), 1)

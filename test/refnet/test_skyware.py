"""@skyware/labeler reads its whole backlog before it sends any, and answers nobody meanwhile."""

import pytest

from support.duck import eventually
from support.paths import DUCKDB_VERSIONS
from support.skyware import Skyware, labels_on_made_up_posts

BACKLOG = 100_000
STORED = "SELECT sig_status, count(*), count(DISTINCT uri), max(seq) FROM labels GROUP BY ALL"

pytestmark = pytest.mark.parametrize("version", DUCKDB_VERSIONS[:1])


def capture(db, labeler):
    # The labeler is silent for longer than this while it reads a large backlog.
    [summary] = db.start(labeler.handle, "hydrate := false", "until_idle := INTERVAL '1 second'", seconds=120)
    return summary


def test_a_large_backlog_is_stored_whole_on_few_connections(simulated_shell, net, tmp_path):
    db = simulated_shell()
    with Skyware(net, tmp_path / "labeler", labels_on_made_up_posts(BACKLOG)) as labeler:
        summary = capture(db, labeler)

        assert db.rows(STORED) == [("valid", BACKLOG, BACKLOG, BACKLOG)]
        assert (summary["state"], summary["cursor"]) == ("stopped", BACKLOG)
        assert labeler.connections() <= 4


def test_a_quiet_labeler_ends_the_call_and_the_next_call_resumes(simulated_shell, net, tmp_path):
    # A call that took the labeler for unresponsive would wait this long, and so outlast the test's patience.
    db = simulated_shell(SKYWATCH_STREAM_TIMEOUT="10m")
    with Skyware(net, tmp_path / "labeler") as labeler:
        summaries = [capture(db, labeler)]
        labeler.label(net.account(), "spam")
        summaries += [capture(db, labeler), capture(db, labeler)]

    assert [(each["state"], each["received"], each["last_error"]) for each in summaries] == [
        ("stopped", received, None) for received in (0, 1, 0)
    ]


def test_live_labels_that_the_labeler_signed_itself_are_valid(simulated_shell, net, tmp_path):
    db, post = simulated_shell(), net.post(net.account(), "labeled live")
    with Skyware(net, tmp_path / "labeler", labels_on_made_up_posts(1)) as labeler:
        db.start(labeler.handle, "hydrate := false")
        eventually(lambda: db.count("labels") == 1)

        labeler.label(**post, val="rude", exp="2099-01-01T00:00:00.000Z")
        labeler.label(post["uri"], "rude", neg=True)
        eventually(lambda: db.count("labels") == 3)

    assert db.rows("SELECT val, neg, exp NOTNULL, sig_status FROM labels ORDER BY seq") == [
        ("spam", False, False, "valid"),
        ("rude", False, True, "valid"),
        ("rude", True, False, "valid"),
    ]

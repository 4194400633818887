"""Counters over a sliding window, and the view counter_values."""

import pytest

from support.ruling import add_counter, add_rule, errors, rule_call
from support.watching import ALL, START, watch


def post_at(net, did, clock, text=""):
    time = f"2025-10-01T{clock}:00.000Z"
    return net.post(did, text, createdAt=time, event={"time": time})


def seen(db, rule):
    return db.column(f"SELECT explanation::INTEGER FROM rule_actions WHERE rule = '{rule}' ORDER BY id")


@pytest.mark.both_versions
def test_a_window_slides_over_the_hour_across_batches_restarts_and_replays(db, shell, net, firehose, author):
    add_counter(db, "posts", over_last="10 minutes")
    add_counter(db, "texts", over_last="10 minutes", count_distinct="text")
    for name in ("posts", "texts"):
        add_rule(db, name, f"counters.{name}.recent >= 0", explanation=f"counters.{name}.recent")
    for clock, text in [("11:52", "a"), ("11:58", "a"), ("11:59", "b")]:
        post_at(net, author, clock, text)
    watch(db, firehose, START, ALL)
    post_at(net, author, "12:01", "a")
    post_at(net, net.account(), "12:01")
    watch(db, firehose, ALL)
    db.kill()
    db = shell()
    for clock in ("12:02", "12:09", "12:30"):
        post_at(net, author, clock, "c")

    watch(db, firehose, START, ALL)

    assert (seen(db, "posts"), seen(db, "texts")) == ([0, 1, 2, 3, 0, 3, 2, 0], [0, 1, 1, 2, 0, 2, 2, 0])
    assert errors(db) == {}
    add_rule(db, "burst", "counters.posts.recent >= 3")
    assert db.value("SELECT matched FROM skywatch_backtest('burst')") == 2


def test_the_top_keys_can_be_read_without_the_extension(db, shell, net, firehose, author):
    add_counter(db, "words", key="text")
    add_counter(db, "posts")
    assert "recent" in db.error(rule_call("x", "counters.posts.recent > 1"))
    net.post(author, "coins", event={"time": "2025-09-30T12:00:00.000Z"})
    for clock, text in [("10:00", "coins"), ("10:30", "early"), ("12:00", "coins"), ("12:10", "coins")]:
        post_at(net, author, clock, text)
    watch(db, firehose, START)
    db.close()

    assert shell(load=False).rows("SELECT name, key, hour, day, total FROM counter_values ORDER BY total DESC") == [
        ("posts", author, 2, 4, 5),
        ("words", "coins", 2, 3, 4),
        ("words", "early", 0, 1, 1),
    ]

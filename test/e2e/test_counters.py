"""Counters, and that neither they nor flags depend on how events are batched."""

import random
from collections import defaultdict
from datetime import datetime, timedelta

import pytest

from support.duck import IDLE, eventually
from support.ozone import Ozone
from support.ruling import add_counter, add_rule, call, errors, hits, rule_call, uris
from support.simnet import POST, put
from support.watching import START, catch_up, start, status, watch

FOLLOW = "app.bsky.graph.follow"
PERIODS = ("hour", "day", "total")


def add_gauge(db, count, kind="post", most=6):
    """Shows what each event sees, by a rule for each value. Returns a function that lists those values."""
    for value in range(most + 1):
        add_rule(db, f"{kind} {count} {value}", f"counters.{count} = {value}", kind, value=value)
    seen = f"SELECT value::INTEGER FROM rule_actions WHERE starts_with(rule, '{kind} {count} ') ORDER BY id"
    return lambda: db.column(seen)


def at(time):
    return {"time": f"2025-10-{time}Z"}


def mentioning(*names):
    features = [{"$type": "app.bsky.richtext.facet#mention", "did": f"did:plc:{name}"} for name in names]
    return [{"index": {"byteStart": 0, "byteEnd": 0}, "features": features}]


@pytest.mark.both_versions
def test_a_rule_sees_the_counts_before_its_event_by_utc_hour_and_day(db, net, firehose, author):
    db.sql("SET TimeZone = 'Asia/Kolkata'")
    add_counter(db, "posts")
    hour, day, total = (add_gauge(db, f"posts.{period}") for period in PERIODS)
    times = [
        "01T22:00:00",
        "01T22:59:59.999999",
        "01T23:00:00",
        "02T00:00:00",
        "02T00:30:00",
        "01T22:30:00",
        "02T01:00:00",
    ]
    for time in times:
        net.post(author, event=at(time))
    net.post(net.account(), event=at("02T01:00:00"))

    watch(db, firehose, START)

    assert hour() == [0, 1, 0, 0, 1, 2, 0, 0]
    assert day() == [0, 1, 2, 0, 1, 3, 2, 0]
    assert total() == [0, 1, 2, 3, 4, 5, 6, 0]


@pytest.mark.both_versions
def test_a_distinct_counter_takes_a_value_or_a_list(db, net, firehose, author):
    add_counter(db, "mentioned", count_distinct="mentions")
    add_counter(db, "authors", key="text", count_distinct="did")
    hour, total = add_gauge(db, "mentioned.hour", most=3), add_gauge(db, "mentioned.total", most=3)
    authors = add_gauge(db, "authors.day", most=2)
    for time, names in [("10:00", "aab"), ("10:10", "b"), ("11:00", "b"), ("11:10", "c"), ("11:20", "")]:
        net.post(author, "same", event=at(f"01T{time}:00"), facets=mentioning(*names))
    other = net.account()
    for text in ("same", "same", "another"):
        net.post(other, text, event=at("01T12:00:00"))

    watch(db, firehose, START)

    assert (hour(), total()) == ([0, 2, 0, 1, 2, 0, 0, 0], [0, 2, 2, 2, 3, 0, 0, 0])
    assert authors() == [0, 1, 1, 1, 1, 1, 2, 0]


def test_an_event_with_no_key_or_a_failing_one_is_not_counted(db, net, firehose, author):
    add_counter(db, "numbers", key="nullif(text, '')::INTEGER")
    seen = add_gauge(db, "numbers.total", most=2)
    add_rule(db, "unknown", "counters.numbers.total IS NULL")
    posts = [net.post(author, text) for text in ("1", "", "word", "01", "")]

    watch(db, firehose, START)

    assert (seen(), hits(db, "unknown")) == ([0, 1], uris(posts[1], posts[2], posts[4]))
    assert "Could not convert" in errors(db)["counters.numbers"]


def test_a_counter_of_one_kind_is_read_from_another(db, net, firehose, labeler, author):
    add_counter(db, "follows", "record", condition=f"collection = '{FOLLOW}' AND op = 'create'")
    add_counter(db, "labeled", "label", condition="NOT neg", count_distinct="uri")
    follows, labeled = add_gauge(db, "follows.total", most=2), add_gauge(db, "labeled.total", most=2)
    follows_at_labels = add_gauge(db, "follows.total", "label", most=2)
    first = net.post(author)
    net.delete(net.record(author, FOLLOW, {}))
    second = net.post(author)
    net.record(author, FOLLOW, {})
    watch(db, firehose, START)
    for post, val in [(first, "spam"), (first, "rude"), (second, "spam")]:
        labeler.label(post, val)
    db.capture(labeler, "hydrate := false")
    net.post(author)

    watch(db, firehose)

    assert (follows(), labeled(), follows_at_labels()) == ([0, 1, 2], [0, 0, 2], [2, 2, 2])


def test_ozone_events_are_counted_in_their_order(shell, net):
    ozone, count = Ozone(net), 3000
    db = shell(**ozone.admin_settings())
    add_counter(db, "events", "ozone", key="'all'")
    add_rule(db, "in order", "counters.events.total = seq - 1", "ozone")
    ozone.bulk(count)

    db.sql(f"CALL skywatch_ozone_sync({IDLE})")

    assert db.count("rule_actions") == count


def test_counts_outlast_a_restart_and_a_replay_adds_nothing(db, shell, net, firehose, labeler, author):
    add_counter(db, "posts")
    add_counter(db, "labeled", "label")
    add_gauge(db, "posts.total", most=4)
    add_rule(db, "labeled once", "text = 'third' AND counters.labeled.total = 1")
    labeler.label(net.post(author))
    net.post(author)
    watch(db, firehose, START)
    db.capture(labeler, "hydrate := false")
    db.close()
    db = shell()
    db.capture(labeler, "hydrate := false", START)
    third = net.post(author, "third")

    watch(db, firehose, START)

    assert db.column("SELECT value FROM rule_actions WHERE rule LIKE 'post %' ORDER BY id") == ["0", "1", "2"]
    assert hits(db, "labeled once") == uris(third)


def test_an_event_out_of_order_and_a_rebuilt_host_are_no_replay(db, net, firehose, author):
    add_counter(db, "posts")
    seen = add_gauge(db, "posts.total", most=3)
    start(db, firehose, START)
    net.post(author, event={"seq": 20})
    catch_up(db, firehose)
    net.post(author, event={"seq": 10})
    net.post(author, event={"seq": 21})
    catch_up(db, firehose)
    db.sql("CALL skywatch_stop()")
    assert seen() == [0, 1, 2]
    firehose.rebuild()
    net.post(author)

    start(db, firehose)

    eventually(lambda: seen() == [0, 1, 2, 3])


def test_a_reset_in_the_batch_of_an_event_leaves_no_counter_at_the_old_numbers(db, net, firehose, author):
    add_counter(db, "posts")
    net.post(author, event={"seq": 5000})
    firehose.frame(header={"op": -1}, body={"error": "FutureCursor"}, seq=5001)

    start(db, firehose, START)
    eventually(lambda: db.count("rule_counts"))
    db.sql("CALL skywatch_stop()")

    assert db.count("cursors WHERE seq = 5000") == 0


def test_kill_9_loses_and_repeats_no_count(shell, firehose):
    count, cursor = 2000, 0
    firehose.bulk(count, only_posts=True)
    firehose.set(replay_per_second=1000)
    db = shell()
    add_counter(db, "posts", key="'all'")
    add_rule(db, "exact", "counters.posts.total = seq - 1")
    for arguments in ([START], []):
        start(db, firehose, *arguments)
        eventually(lambda db=db, before=cursor: status(db)["cursor"] >= min(before + 1, count))
        db.kill()
        db = shell()
        cursor = db.value("SELECT max(seq) FROM cursors")
    firehose.set(replay_per_second=None)

    watch(db, firehose)

    assert db.count("rule_actions") == count


def test_a_counter_starts_anew_only_if_its_definition_changes(db, net, firehose, author):
    add_counter(db, "posts")
    seen = add_gauge(db, "posts.total", most=2)
    start(db, firehose, START)
    for condition in (None, None, "NOT is_reply", "NOT is_reply"):
        add_counter(db, "posts", condition=condition)
        net.post(author)
        catch_up(db, firehose)

    assert seen() == [0, 1, 0, 1]


def test_hours_and_days_are_dropped_after_a_week_and_totals_stay(db, net, firehose, author):
    add_counter(db, "posts")
    total = add_gauge(db, "posts.total", most=2)
    for day in ("01", "05", "10"):
        net.post(author, event=at(f"{day}T00:00:00"))
        watch(db, firehose, START)

    assert db.column("SELECT DISTINCT day(bucket) FROM rule_counts ORDER BY 1") == [5, 10, None]
    assert total() == [0, 1, 2]


@pytest.mark.both_versions
def test_a_bad_counter_is_refused_with_the_reason(db):
    for name, arguments, reason in [
        ("Two words", {}, "lower-case letters, digits and underscores"),
        ("posts", {"kind": None}, "one of post, profile"),
        ("posts", {"key": "did; DROP TABLE posts"}, "the key is refused: it is more than one expression"),
        ("posts", {"key": "account.handle"}, "sees the event alone"),
        ("posts", {"condition": "text"}, "the condition is refused: it gives a VARCHAR"),
        ("posts", {"count_distinct": "max(did)"}, "count_distinct is refused"),
    ]:
        assert reason in db.error(call("skywatch_add_counter", name, **{"kind": "post", **arguments}))
    add_counter(db, "posts")

    assert "psots" in db.error(rule_call("rule", "counters.psots.hour > 1"))
    assert "week" in db.error(rule_call("rule", "counters.posts.week > 1"))
    assert (db.count("rule_counters"), db.count("rules")) == (1, 0)


# Each in SQL, and as what an event means to it in Python: its key, and the members that it adds.
COUNTERS = {
    "posts": ({}, lambda event: (event["did"], [event["rkey"]] if event["is_post"] else [])),
    "echoes": (
        {"key": "text", "condition": "text <> 'a'"},
        lambda event: (event["text"], [event["rkey"]] if event["text"] not in ("a", None) else []),
    ),
    "mentioned": ({"count_distinct": "mentions"}, lambda event: (event["did"], event["mentions"])),
    "followed": (
        {"kind": "record", "condition": f"collection = '{FOLLOW}'", "count_distinct": "record ->> '$.subject'"},
        lambda event: (event["did"], [] if event["is_post"] else [event["follows"]]),
    ),
}
# Live rules on posts. Each sets the flag of its name on the account.
FLAGS = {
    "busy": ("counters.posts.hour >= 2", lambda event, counts, flags: counts["posts"][0] >= 2),
    "chained": (
        "list_contains(account.flags, 'busy') AND text = 'b'",
        lambda event, counts, flags: "busy" in flags and event["text"] == "b",
    ),
    "early": (
        "NOT list_contains(account.flags, 'chained') AND counters.mentioned.day >= 4",
        lambda event, counts, flags: "chained" not in flags and counts["mentioned"][1] >= 4,
    ),
    "once": (
        "list_contains(account.flags, 'chained') AND NOT list_contains(account.flags, 'once')",
        lambda event, counts, flags: "chained" in flags and "once" not in flags,
    ),
}


def random_events(chance, dids, count):
    """Over about a day, and some of them late."""
    clock = datetime(2025, 10, 1, 18)
    for number in range(count):
        clock += timedelta(minutes=chance.choice([0, 0, 1, 5, 30]))
        is_post = chance.random() < 0.75
        yield {
            "rkey": f"event{number}",
            "did": chance.choice(dids),
            "time": clock - timedelta(hours=chance.choice([0] * 8 + [1, 9])),
            "is_post": is_post,
            "text": chance.choice("abc") if is_post else None,
            "mentions": chance.choices("uvwxyz", k=chance.randrange(3)) if is_post else [],
            "follows": chance.choice("uvwxyz"),
        }


def model(events):
    """One event at a time. Returns what each post sees of the counters, and the hits of the flag rules."""
    members, flags, seen, matched = defaultdict(set), defaultdict(set), {}, []
    for event in events:
        counts = {}
        for name, (_, meaning) in COUNTERS.items():
            key, added = meaning(event)
            periods = [members[name, key, period] for period in (f"{event['time']:%F %H}", event["time"].date(), None)]
            counts[name] = [len(period) for period in periods]
            for period in periods:
                period.update(added)
        if event["is_post"]:
            seen[event["rkey"]] = [count for name in COUNTERS for count in counts[name]]
            new = [name for name, (_, holds) in FLAGS.items() if holds(event, counts, flags[event["did"]])]
            matched += [(event["rkey"], name, "skipped" if name in flags[event["did"]] else "applied") for name in new]
            flags[event["did"]].update(new)
    return seen, matched


def publish(net, event):
    if event["is_post"]:
        write = put(POST, {"text": event["text"], "facets": mentioning(*event["mentions"])}, event["rkey"])
    else:
        write = put(FOLLOW, {"subject": event["follows"]}, event["rkey"])
    net.commit(event["did"], write, event={"time": f"{event['time'].isoformat()}Z"})


def test_results_equal_a_model_however_the_events_are_batched(shell, net, firehose, version):
    chance = random.Random(f"{version} 1")
    events = list(random_events(chance, [net.account() for _ in range(4)], 150))
    seen, matched = model(events)
    assert {name for _, name, _ in matched} == set(FLAGS)
    piecemeal, at_once = shell(database="piecemeal.duckdb"), shell(database="at_once.duckdb")
    counts = ", ".join(f"counters.{name}.{period}" for name in COUNTERS for period in PERIODS)
    for db in (piecemeal, at_once):
        db.sql(f"CREATE TABLE model AS FROM (VALUES {', '.join(map(str, seen.items()))}) AS rows(post, counts)")
        for name, (definition, _) in COUNTERS.items():
            add_counter(db, name, **definition)
        add_rule(db, "agrees", f"[{counts}] = (SELECT counts FROM model WHERE post = rkey)")
        for name, (condition, _) in FLAGS.items():
            add_rule(db, name, condition, value=name, target="account", mode="live")

    start(piecemeal, firehose, START)
    batch_ends = chance.sample(range(len(events)), 12)
    for number, event in enumerate(events):
        publish(net, event)
        if number in batch_ends:
            catch_up(piecemeal, firehose)
        if number in batch_ends[:2]:
            piecemeal.sql("CALL skywatch_stop()")
            start(piecemeal, firehose)
    catch_up(piecemeal, firehose)
    watch(at_once, firehose, START)

    for db in (piecemeal, at_once):
        assert errors(db) == {}
        assert [uri.split("/")[-1] for uri in hits(db, "agrees")] == list(seen)
        actions = "SELECT split_part(event_subject, '/', 5), rule, state FROM rule_actions WHERE rule <> 'agrees'"
        assert db.rows(f"{actions} ORDER BY id") == matched

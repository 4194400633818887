"""skywatch_watch on a Jetstream, and what narrows either kind of source."""

import pytest

from support.duck import IDLE, eventually, quote
from support.jetstream import Jetstream
from support.ruling import add_counter, add_rule, hits, uris
from support.simnet import POST, PROFILE, facet, put
from support.watching import ALL, HOUR, START, call, start, status, texts, watch

LIKE = "app.bsky.feed.like"
EITHER = pytest.mark.parametrize("protocol", ["older", "newer"])


def counted(db):
    return db.column("SELECT total FROM counter_values")


@EITHER
def test_it_gives_what_the_firehose_gives(shell, net, firehose, author, protocol):
    post = net.post(author, "é free coins", facets=[facet("tag", 0, 2, tag="é")], raw={"$bytes": "AQ"}, at=[1.5])
    net.commit(author, put(LIKE, {"subject": post}), put(POST, {"text": "beside"}))
    net.delete(net.post(author, "deleted coins"))
    net.profile(author, displayName="Synthetic")
    net.set_account(author, status="deactivated")

    def results(source, database):
        db = shell(database=database)
        for kind in ("record", "identity", "account"):
            add_rule(db, kind, "true", kind, explanation="concat(op, record, handle, status)")
        assert watch(db, source, START, ALL, HOUR)["rejected"] == 0
        return [
            db.rows("SELECT rule, subject, subject_cid, explanation FROM rule_actions ORDER BY id"),
            db.rows("SELECT uri, cid, value::VARCHAR FROM records ORDER BY ALL"),
            db.rows("SELECT uri, cid, value::VARCHAR FROM remembered ORDER BY ALL"),
        ]

    found = results(Jetstream(net, protocol), "jetstream.duckdb")

    assert found == results(firehose, "firehose.duckdb")
    assert [len(rows) for rows in found] == [9, 3, 4]


@EITHER
def test_it_asks_for_what_the_rules_need_and_follows_them(db, net, author, protocol):
    jetstream = Jetstream(net, protocol)
    add_rule(db, "posts", "sig_status = 'unchecked'")
    net.post(author, "before the watch")
    start(db, jetstream)
    first = net.post(author, "live")
    eventually(lambda: hits(db, "posts"))
    assert jetstream.collections_asked() == [POST]

    add_rule(db, "likes", f"collection = '{LIKE}' AND op = 'create'", "record")
    like = net.record(author, LIKE, {"subject": first})
    eventually(lambda: hits(db, "likes") == uris(like))
    assert jetstream.collections_asked() == [LIKE, POST]

    add_counter(db, "all", "record")
    eventually(lambda: jetstream.collections_asked() == [])
    assert (hits(db, "posts"), net.requests(service=net.plc)) == (uris(first), [])


@pytest.mark.both_versions
def test_a_failover_and_a_restart_count_nothing_twice(shell, net, author):
    one, other = Jetstream(net, first_seq=9000, skew_ms=-5000), Jetstream(net, "older", legacy=True)
    db = shell()
    add_counter(db, "posts", key="'all'")
    net.post(author, "a")
    db.sql(f"CALL skywatch_watch([{quote(one.url)}, {quote(other.url)}], {START}, {ALL})")
    eventually(lambda: texts(db) == ["a"])

    net.set_service(one.service, down=True)
    net.post(author, "b")
    eventually(lambda: texts(db) == ["a", "b"])
    assert (status(db)["source"], status(db)["received"]) == (other.url, 5)
    db.kill()
    net.post(author, "c")
    db = shell()

    # An instance whose clock is ahead gives the old events times beyond the cursor.
    summary = watch(db, Jetstream(net, skew_ms=8000), ALL)

    assert (texts(db), summary["received"], counted(db)) == (["a", "b", "c"], 1, [3])


def test_the_newer_protocol_is_compressed_with_the_dictionary_of_the_day(db, net, author):
    jetstream = Jetstream(net, dictionary=40_001)
    start(db, jetstream, START, ALL)
    for text, options in [("a", {}), ("b", {"dictionary": 40_002}), ("c", {"plain": True})]:
        jetstream.set(**options)
        jetstream.drop_connections()
        net.post(author, text)
        eventually(lambda text=text: text in texts(db))

    asked = [query["zstdDictionary"] for query in jetstream.queries()]
    assert (asked[0], asked[-1], db.count("rejects")) == (["40001"], ["40002"], 0)


def test_the_older_protocol_is_compressed_only_with_a_file_that_fits(db, net, author, tmp_path):
    jetstream = Jetstream(net, "older")
    dictionary = jetstream.older_dictionary()
    (tmp_path / "right").write_bytes(dictionary)
    (tmp_path / "wrong").write_bytes(dictionary[:4] + b"\1\1\1\0" + dictionary[8:])
    (tmp_path / "junk").write_text("no dictionary")
    net.post(author, "a")

    for name, compressed in [("", [False]), ("right", [True]), ("wrong", [True, False])]:
        if name:
            db.sql(f"SET skywatch_jetstream_dictionary = '{name}'")
        net.clear_requests()
        summary = watch(db, jetstream, START, ALL)
        assert (summary["received"], summary["rejected"]) == (3, 0)
        assert ["compress" in query for query in jetstream.queries()] == compressed

    db.sql("SET skywatch_jetstream_dictionary = 'junk'")
    assert "not a zstd dictionary" in db.error(call(jetstream))


@pytest.mark.parametrize(
    ("protocol", "cursor"), [("older", 1735689600000000), ("newer", 1735689600000000), ("newer", 1)]
)
def test_a_cursor_older_than_the_server_keeps_is_a_warning(db, net, protocol, cursor):
    long_ago = {"time": "2025-02-01T00:00:00.000Z"}
    author = net.account(event=long_ago)
    net.post(author, "no longer kept", event=long_ago)
    net.post(author, "kept")

    summary = watch(db, Jetstream(net, protocol, oldest="2025-03-01T00:00:00.000Z"), f"cursor := {cursor}", ALL)

    assert texts(db) == ["kept"]
    assert "older than the server keeps" in summary["message"]


def test_a_repository_that_is_sent_again_under_a_later_revision_is_not_new(db, net, firehose, author):
    add_counter(db, "posts", key="'all'")
    net.post(author, "old")
    firehose.announce("sync", author)
    net.post(author, "new")

    watch(db, Jetstream(net, resent_rev="3zzzzzzzzzzzz"), START)

    assert counted(db) == [2]


def test_nor_is_it_new_to_a_watch_that_starts_in_the_middle_of_it(db, net, firehose, author):
    add_counter(db, "posts", key="'all'")
    for _ in range(20):
        net.post(author, "old")
    firehose.announce("sync", author)
    net.post(author, "new")

    watch(db, Jetstream(net, resent_rev="3zzzzzzzzzzzz"), "cursor := 30")

    assert counted(db) == [1]


def test_a_live_start_at_an_event_with_an_old_time_replays_nothing(db, net, author):
    add_counter(db, "posts", key="'all'")
    jetstream = Jetstream(net, skew_ms=-3_600_000)
    start(db, jetstream)

    net.post(author, "new")

    eventually(lambda: status(db)["received"])
    db.sql("CALL skywatch_stop()")
    assert (counted(db), len(jetstream.queries())) == ([1], 1)


def test_a_record_that_does_not_match_its_cid_causes_nothing(db, net, author):
    add_rule(db, "coins", "contains(text, 'coins')")
    net.post(author, "free hugs")
    net.post(author, "sound")

    watch(db, Jetstream(net, replace=("hugs", "coins")), START, ALL)

    assert (texts(db), hits(db, "coins")) == (["sound"], [])
    assert "does not match its CID" in db.value("SELECT reason FROM rejects")


@pytest.mark.parametrize(("kind", "strangers"), [("firehose", 0), ("newer", 0), ("newer", 200), ("older", 200)])
def test_collections_and_accounts_narrow_either_source(db, net, firehose, author, kind, strangers):
    source = firehose if kind == "firehose" else Jetstream(net, kind)
    add_rule(db, "all", "true", "record")
    wanted = net.commit(author, put(POST, {"text": "a"}), put(LIKE, {}), put(PROFILE, {}, "self"))[:2]
    net.post(net.account(), "another's")
    accounts = ["author.test", *(f"did:web:{number}.test" for number in range(strangers))]

    summary = watch(db, source, START, "collections := 'app.bsky.feed.*'", f"accounts := {accounts}")

    assert hits(db, "all") == uris(*wanted)
    # Only the newer protocol has sync events, and it cannot be asked for so many accounts.
    assert summary["received"] == {"firehose": 10, "older": 4, "newer": 9 if strangers else 5}[kind]


def test_bad_arguments_are_errors(db, net, firehose):
    url = Jetstream(net).url
    for source, argument, words in [
        (url, "collections := 'post'", "not a collection's name"),
        (url, "accounts := []", "accounts is empty"),
        (f"{url},{url}", "cursor := 5", "one Jetstream only"),
        (f"{url},{firehose.url}", IDLE, "must be a Jetstream's"),
    ]:
        assert words in db.error(call(source, argument))
    assert net.requests() == []


def test_counters_miss_nothing_after_a_restart_on_an_instance_whose_clock_is_behind(db, net, author):
    add_counter(db, "posts", key="'all'")
    net.post(author, "a")
    watch(db, Jetstream(net), START)
    net.post(author, "b")

    watch(db, Jetstream(net, skew_ms=-20_000))

    assert counted(db) == [2]

"""examples/starter_rules.sql: each rule fires on what it should, and not on near misses."""

import pytest

from support.duck import quote
from support.paths import ROOT
from support.pictures import clouds
from support.simnet import POST, facet, images, put
from support.watching import START, watch

GTUBE = "XJS*C4JDBQADN1.NSBN3*2IDNEN*GTUBE-STANDARD-ANTI-UBE-TEST-EMAIL*C.34X"
FOLLOW = "app.bsky.graph.follow"
NOON = "2025-10-01T12:00:00.000Z"
NEXT_HOUR = {"time": "2025-10-01T13:00:00.000Z"}
NEXT_DAY = {"time": "2025-10-02T00:00:00.000Z"}


def install(db):
    """Gives the CLI the file, as `.read` does."""
    db.sql(f".output installed.json\n.read {quote(ROOT / 'examples/starter_rules.sql')}\n.output\nSELECT 1")


@pytest.fixture
def db(shell):
    db = shell()
    install(db)
    return db


@pytest.fixture
def firehose(firehose):
    firehose.set_time(NOON)
    return firehose


def hits(db):
    """Of all rules, so that one that fires on another's events shows too."""
    assert db.sql("FROM rule_errors") == []
    assert db.count("rule_actions WHERE state <> 'shadow'") == 0
    return sorted(db.rows("SELECT rule, subject, event_subject FROM rule_actions"))


def on_posts(rule, *posts):
    return sorted((rule, post["uri"], post["uri"]) for post in posts)


def on_accounts(rule, *records):
    return sorted((rule, record["uri"].split("/")[2], record["uri"]) for record in records)


def someone(number):
    return f"did:web:synthetic{number}.test"


def test_a_second_run_adds_nothing_and_keeps_sets_and_counts(db, net, firehose):
    net.record(net.account(), FOLLOW, {"subject": someone(0)})
    watch(db, firehose, START)
    db.sql("UPDATE rule_sets SET value = 'mine'")
    counts, counters = db.rows("FROM rule_counts ORDER BY ALL"), db.rows("FROM rule_counters ORDER BY ALL")

    install(db)

    assert db.rows("SELECT mode, count(*), count(DISTINCT name) FROM rules GROUP BY ALL") == [("shadow", 8, 8)]
    assert db.rows("FROM rule_sets") == [("bad-words", "mine")]
    assert db.rows("FROM rule_counters ORDER BY ALL") == counters
    assert db.rows("FROM rule_counts ORDER BY ALL") == counts != []


@pytest.mark.both_versions
def test_ordinary_traffic_trips_nothing_and_costs_no_request(db, net, firehose):
    author = net.account()
    net.post(author, "a picture", embed=images(net.blob(author, clouds("any", 32))))
    firehose.bulk(2000)

    watch(db, firehose, START)

    assert hits(db) == []
    assert [one["target"] for one in net.requests() if "subscribeRepos" not in one["target"]] == []


def test_gtube(db, net, firehose):
    author = net.account()
    hit = net.post(author, f"before {GTUBE} after")
    for text in (GTUBE[:-1], GTUBE.lower(), "GTUBE"):
        net.post(author, text)

    watch(db, firehose, START)

    assert hits(db) == on_posts("gtube", hit)


def test_bad_words(db, net, firehose):
    db.sql("INSERT INTO rule_sets VALUES ('bad-words', 'grobble'), ('other-words', 'harmless')")
    author = net.account()
    found = [net.post(author, text) for text in ("you GROBBLE!", "#gróbble", "an examplebadword")]
    found.append(net.post(author, "look", embed=images(net.blob(author, clouds("any", 32)), alt="a grobble")))
    for text in ("grobbler", "grob ble", "harmless", ""):
        net.post(author, text)

    watch(db, firehose, START)

    assert hits(db) == on_posts("bad_words", *found)


def test_misleading_link(db, net, firehose):
    author = net.account()

    def link(shown, uri):
        # Facets count bytes, and the butterfly has four.
        return net.post(author, f"🦋 {shown} now", facets=[facet("link", 5, 5 + len(shown.encode()), uri=uri)])

    found = [
        link("bank.example", "https://thief.example/"),
        link("https://bank.example/log...", "https://bank.example.thief.example/login"),
        link("bank.example", "https://bank.example@thief.example/"),
        link("[bank.example]", "https://notbank.example/"),
    ]
    link("bank.example/a-long-pa...", "https://www.bank.example/a-long-path")
    link("WWW.Bank.Example", "https://bank.example:8443/")
    link("bank.example", "https://help.bank.example/")
    link("bank.example is down", "https://news.example/")
    link("here", "https://news.example/")
    link("Node.js", "https://news.example/")
    link("3.14", "https://news.example/")
    net.post(author, "@bank.example", facets=[facet("mention", 1, 13, did=someone(0))])
    net.post(author, "bank.example", facets=[facet("link", 0, 99, uri="https://news.example/")])

    watch(db, firehose, START)

    assert hits(db) == on_posts("misleading_link", *found)


def test_identical_replies(db, net, firehose):
    spammer, thankful, persistent, other = (net.account() for _ in range(4))
    pitch = "Visit my synthetic shop today"
    cid = net.post(other, "a parent")["cid"]

    def reply(did, text, parents, event=None):
        refs = [{"uri": f"at://{someone(parent)}/{POST}/parent", "cid": cid} for parent in parents]
        writes = [put(POST, {"text": text, "createdAt": NOON, "reply": {"root": ref, "parent": ref}}) for ref in refs]
        return net.commit(did, *writes, event=event)

    *_, hit = reply(spammer, pitch, range(21))
    net.post(spammer, pitch)
    reply(spammer, f"{pitch}!", [21])
    reply(other, pitch, [21])
    reply(thankful, "Thank you!", range(25))
    reply(persistent, pitch, [0] * 25)
    reply(spammer, pitch, [22], NEXT_DAY)

    watch(db, firehose, START)

    assert hits(db) == on_accounts("identical_replies", hit)


def test_young_account_mentions(db, net, firehose):
    young, sudden, repetitive = (net.account(created_at="2025-09-17T12:00:01.000Z") for _ in range(3))
    old, ageless = net.account(created_at="2025-09-17T12:00:00.000Z"), net.account(created_at=None)

    def mention(did, numbers, event=None):
        return net.post(did, "@", event=event, facets=[facet("mention", 0, 1, did=someone(n)) for n in numbers])

    mention(young, range(11))
    mention(young, [11])
    found = [mention(young, [12]), mention(sudden, range(12))]
    net.post(young, "no mention")
    mention(young, [13], NEXT_HOUR)
    for _ in range(3):
        mention(repetitive, [*range(11), 0])
    mention(old, range(12))
    mention(ageless, range(12))

    watch(db, firehose, START)

    assert hits(db) == on_accounts("young_account_mentions", *found)
    assert not net.requests(repetitive.split(":")[-1])


def test_follow_churn(db, net, firehose):
    def in_commits(did, writes):
        return [one for start in range(0, len(writes), 200) for one in net.commit(did, *writes[start : start + 200])]

    def churn(made, undone, collection=FOLLOW):
        did = net.account()
        records = in_commits(did, [put(collection, {"subject": someone(number)}) for number in range(made)])
        in_commits(did, records[:undone])
        return records[undone - 1]

    hit = churn(801, 801)
    churn(801, 800)
    churn(1602, 801)
    churn(801, 801, "app.bsky.graph.block")

    watch(db, firehose, START)

    assert hits(db) == on_accounts("follow_churn", hit)


def test_known_image(db, net, firehose, tmp_path):
    def known(seed, flipped_bits):
        (tmp_path / "known.png").write_bytes(clouds(seed, 64))
        pdq = int(db.value("SELECT skywatch_pdq(content) FROM read_blob('known.png')"), 16)
        db.sql(f"INSERT INTO rule_sets VALUES ('known-images', '{pdq ^ (1 << flipped_bits) - 1:064X}')")

    known("near", 31)
    known("far", 32)
    db.sql("INSERT INTO rule_sets VALUES ('known-images', 'not a hash')")
    author = net.account()
    near, far, unknown = (net.blob(author, clouds(seed, 64)) for seed in ("near", "far", "unknown"))
    hit = net.post(author, embed=images(unknown, near))
    net.post(author, embed=images(far))
    net.post(author, embed=images(net.blob(author, b"no image")))
    net.post(author, "text alone")

    watch(db, firehose, START)

    assert hits(db) == on_posts("known_image", hit)


def test_often_labeled(db, labeler):
    def label(did, number, day="01", **fields):
        uri = f"at://{did}/{POST}/post{number}" if number else did
        return labeler.label(uri, cts=f"2025-10-{day}T12:00:0{number}.000Z", **fields)

    often, forgiven, slow = someone(1), someone(2), someone(3)
    *_, hit = (label(often, number) for number in range(5))
    label(often, 5, neg=True)
    for number in range(5):
        label(forgiven, number, neg=number == 2)
        label(slow, number, day="02" if number == 4 else "01")

    db.capture(labeler, "hydrate := false")

    assert hits(db) == on_accounts("often_labeled", hit)
    assert db.count("rule_flags") == 0

"""examples/starter_rules.sql: each rule fires on what it should, and not on near misses."""

import zlib

import pytest

from support.duck import quote
from support.paths import ROOT
from support.pictures import clouds, png_of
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


def explanations(db):
    return dict(db.rows("SELECT event_subject, explanation FROM rule_actions"))


def on_posts(rule, *posts):
    return sorted((rule, post["uri"], post["uri"]) for post in posts)


def on_accounts(rule, *records):
    return sorted((rule, record["uri"].split("/")[2], record["uri"]) for record in records)


def someone(number):
    return f"did:web:synthetic{number}.test"


def pdq_of(db, folder, picture):
    (folder / "known.png").write_bytes(picture)
    return db.value("SELECT skywatch_pdq(content) FROM read_blob('known.png')")


def shades_of(picture, side):
    """The rows of a grey picture from `clouds`."""
    lines = zlib.decompress(picture[picture.index(b"IDAT") + 4 : -16])
    return [lines[start + 1 : start + 1 + 3 * side : 3] for start in range(0, len(lines), 1 + 3 * side)]


def picture_of(rows):
    lines = (b"\0" + bytes(shade for shade in row for _ in range(3)) for row in rows)
    return png_of(len(rows[0]), len(rows), b"".join(lines))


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
    assert [explanations(db)[post["uri"]] for post in found] == ["grobble", "grobble", "examplebadword", "grobble"]


def test_bad_words_are_found_as_a_reader_sees_them_in_any_script(db, net, firehose):
    members = {
        "what a zoquetazo": "Zoquetazo",
        "quel CRÉTINOU !": "crétinou",
        "you Mud Eater": "mud eater",
        "a mud-licker": "mud-licker",
        "ты негодяй": "Негодяй",
        "お前はカスだ": "カス",
        "ばかやろう": "ばか",
        "กินข้าวไหม": "ข้าว",
        "यह काम है": "काम",
        "你这个笨蛋啊": "笨蛋",
        "𝐠𝐫𝐨𝐛𝐛𝐥𝐞": "grobble",
        "ｇｒｏｂｂｌｅ": "grobble",
        "grob\u200bble": "grobble",
        "gr\u043ebble": "grobble",
    }
    db.sql(f"INSERT INTO rule_sets SELECT DISTINCT 'bad-words', unnest({list(members.values())})")
    author = net.account()
    expected = {net.post(author, text)["uri"]: member for text, member in members.items()}
    for text in ("ガス", "कम", "ข่าว", "zoquetazos", "mud eatery", "𝐠𝐫𝐨𝐛𝐛𝐥𝐞𝐫", "gr0bble", "g r o b b l e"):
        net.post(author, text)
    net.post(author, "in the mud", embed=images(net.blob(author, clouds("any", 32)), alt="eater of worms"))

    watch(db, firehose, START)

    assert hits(db) == sorted(("bad_words", uri, uri) for uri in expected)
    assert explanations(db) == expected


def test_sets_of_100_000_members_still_match(db, net, firehose, tmp_path):
    db.sql("INSERT INTO rule_sets SELECT 'bad-words', 'word' || range FROM range(100000)")
    db.sql("INSERT INTO rule_sets SELECT 'known-images', sha256(range::VARCHAR) FROM range(100000)")
    db.sql(f"INSERT INTO rule_sets VALUES ('known-images', '{pdq_of(db, tmp_path, clouds('known', 64))}')")
    author = net.account()
    word = net.post(author, "a word99999")
    image = net.post(author, embed=images(net.blob(author, clouds("known", 64))))
    firehose.bulk(500, only_posts=True)

    watch(db, firehose, START)

    assert hits(db) == on_posts("bad_words", word) + on_posts("known_image", image)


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
        link("help@bank.example", "https://thief.example/"),
        link("help@bank.example", "mailto:help@thief.example"),
        link("b\u0430nk.example", "https://thief.example/"),
        link("b\u0430nk.example", "https://b\u0430nk.example/"),
    ]
    link("main.dart", "https://code.example/app/main.dart")
    link("help@bank.example", "mailto:help@bank.example")
    link("www.averylongna...", "https://www.averylongname.example/page")
    link("news.shop.co…", "https://news.shop.co.uk/a")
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
    assert explanations(db)[found[0]["uri"]] == "bank.example leads to https://thief.example/"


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
    assert explanations(db) == {hit["uri"]: "20 posts earlier today"}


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
    assert set(explanations(db).values()) == {"12 accounts or more"}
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
    assert explanations(db) == {hit["uri"]: "801 follows and 801 unfollows today"}


def test_known_image(db, net, firehose, tmp_path):
    def known(seed, flipped_bits):
        member = f"{int(pdq_of(db, tmp_path, clouds(seed, 64)), 16) ^ (1 << flipped_bits) - 1:064X}"
        db.sql(f"INSERT INTO rule_sets VALUES ('known-images', '{member}')")
        return member

    member = known("near", 31)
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
    assert explanations(db) == {hit["uri"]: member}


def test_known_image_finds_mirrored_rotated_and_bordered_copies(db, net, firehose, tmp_path):
    def copies(seed):
        rows = shades_of(clouds(seed, 128), 128)
        mirrored, turned = [row[::-1] for row in rows], list(zip(*rows[::-1], strict=True))
        rotated = [turned, mirrored[::-1], [row[::-1] for row in turned[::-1]]]
        framed = [[255] * 168] * 20 + [[255] * 20 + list(row) + [255] * 20 for row in rows] + [[255] * 168] * 20
        letterboxed = [[0] * 128] * 40 + mirrored + [[0] * 128] * 40
        pictures = map(picture_of, [mirrored, rows[::-1], *rotated, framed, letterboxed])
        return [net.post(author, embed=images(net.blob(author, picture))) for picture in pictures]

    db.sql(f"INSERT INTO rule_sets VALUES ('known-images', '{pdq_of(db, tmp_path, clouds('known', 128))}')")
    author = net.account()
    found = copies("known")
    copies("unknown")

    watch(db, firehose, START)

    assert hits(db) == on_posts("known_image", *found)


def test_known_image_matches_no_blank_picture_though_the_set_has_its_hash(db, net, firehose, tmp_path):
    blanks = [picture_of([[shade] * 64] * 64) for shade in (0, 128, 255)]
    faint = picture_of([[128 + shade // 128 for shade in row] for row in shades_of(clouds("faint", 64), 64)])
    author = net.account()
    for picture in (*blanks, faint):
        db.sql(f"INSERT INTO rule_sets VALUES ('known-images', '{pdq_of(db, tmp_path, picture)}')")
        net.post(author, embed=images(net.blob(author, picture)))

    watch(db, firehose, START)

    assert len(net.requests("getBlob")) == 4
    assert hits(db) == []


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
    assert explanations(db) == {hit["uri"]: "5 labels today, the last being spam"}
    assert db.count("rule_flags") == 0

"""skywatch_post, skywatch_delete_post and skywatch_facets."""

import io
import random

import pytest
from PIL import Image

from support.duck import eventually
from support.pictures import png
from support.posting import call, post, records, serve_page, strong_ref
from support.refnet import fetch
from support.simnet import POST, facet

LOGIN = {"BSKY_HANDLE": "poster.test", "BSKY_PASSWORD": "synthetic"}
WRITES = {f"com.atproto.repo.{method}" for method in ("putRecord", "uploadBlob", "deleteRecord", "applyWrites")}


@pytest.fixture
def me(net):
    return net.account(handle="poster.test", password="synthetic")


@pytest.fixture
def db(shell, me):
    return shell(**LOGIN)


def texts(net, me):
    return sorted(record["text"] for record in records(net.pds, me, POST).values())


def download(net, me, blob):
    return fetch(f"{net.pds}/xrpc/com.atproto.sync.getBlob?did={me}&cid={blob['ref']['$link']}")


@pytest.mark.both_versions
def test_facets_are_structs_with_byte_offsets(db):
    assert db.rows("SELECT facet.* FROM (SELECT unnest(skywatch_facets('é @a.test my-site.com. #日本')) AS facet)") == [
        ("mention", "a.test", "@a.test", 3, 10),
        ("link", "https://my-site.com", "my-site.com", 11, 22),
        ("tag", "日本", "#日本", 24, 31),
    ]
    assert db.rows("SELECT skywatch_facets(NULL) IS NULL AS a, len(skywatch_facets('plain')) AS b") == [(True, 0)]
    many = "SELECT range, unnest(skywatch_facets(repeat(' #a-long-tag-number-' || range, 3))) AS facet FROM range(5000)"
    assert db.count(f"({many}) WHERE facet.value = 'a-long-tag-number-' || range AND facet.byte_end > 20") == 15000


@pytest.mark.both_versions
def test_a_post_has_facets_and_a_reply_has_its_root(db, net, me, author):
    root = net.post(author, "the root")
    parent = net.post(author, "the parent", reply={"root": root, "parent": root})
    text = "é @author.test @nobody.test #tag"

    made = post(db, text, reply_to=parent["uri"], quote=root["uri"], langs=["en", "pt-BR"])
    net.expire_tokens()
    plain = post(db, text, reply_to=root["uri"], facets=False)["record"]

    assert records(net.pds, me, POST)[made["uri"]] == made["record"]
    assert made["url"] == f"https://bsky.app/profile/{me}/post/{made['uri'].rpartition('/')[2]}"
    assert made["record"]["facets"] == [facet("mention", 3, 15, did=author), facet("tag", 29, 33, tag="tag")]
    assert (made["record"]["reply"], made["record"]["langs"]) == ({"root": root, "parent": parent}, ["en", "pt-BR"])
    assert made["record"]["embed"] == {"$type": "app.bsky.embed.record", "record": root}
    assert (plain["reply"], "facets" in plain) == ({"root": root, "parent": root}, False)
    assert [net.counts()[f"com.atproto.server.{kind}Session"] for kind in ("create", "refresh")] == [1, 1]


def test_images_are_upright_within_the_limit_and_without_metadata(db, net, me, tmp_path):
    photo, exif = Image.new("RGB", (80, 40), "blue"), Image.Exif()
    photo.paste("red", (0, 0, 40, 40))
    exif[0x0112], exif[0x010F] = 6, "a private camera"
    for name in ("photo, one.jpg", "photo.webp"):
        photo.save(tmp_path / name, exif=exif)
    Image.new("RGBA", (10, 20), (1, 2, 3, 0)).save(tmp_path / "clear.png", exif=exif)
    Image.frombytes("RGB", (2400, 1600), random.Random(1).randbytes(2400 * 1600 * 3)).save(
        tmp_path / "big.jpg", quality=90
    )
    files = ["photo, one.jpg", "photo.webp", "clear.png", "big.jpg"]

    images = post(db, "", images=files, alt=["one, two", "", "c", "d"])["record"]["embed"]["images"]

    blobs = [download(net, me, image["image"]) for image in images]
    *photos, clear, big = pictures = [Image.open(io.BytesIO(blob)) for blob in blobs]
    assert [image["alt"] for image in images] == ["one, two", "", "c", "d"]
    assert [tuple(image["aspectRatio"].values()) for image in images] == [picture.size for picture in pictures]
    assert all(len(blob) <= 2_000_000 and b"private" not in blob for blob in blobs)
    assert [(one.size, one.getpixel((20, 10))[0] > 200) for one in photos] == [((40, 80), True)] * 2
    assert (clear.size, clear.getpixel((0, 0))) == ((20, 10), (255, 255, 255, 0))
    assert big.width < 2400 and big.width / big.height == pytest.approx(1.5, abs=0.01)


@pytest.mark.both_versions
def test_a_rehearsal_and_a_refusal_send_nothing(db, shell, net, tmp_path):
    (tmp_path / "a.png").write_bytes(png("a"))
    (tmp_path / "notes.txt").write_text("no picture")
    real = call("post", "hello", images="a.png")

    rehearsed = post(db, "hello", images="a.png", dry_run=True)
    for statement in (f"EXPLAIN FROM {real}", f"DESCRIBE FROM {real}", f"PREPARE later AS FROM {real}"):
        db.sql(f".output /dev/null\n{statement};\n.output\nSELECT 1")
    for words, text, named in [
        ("301 graphemes", "🇵🇹" * 301, {"images": "a.png"}),
        ("not a JPEG", "x", {"images": ["a.png", "notes.txt"]}),
        ("may have 4", "x", {"images": ["a.png"] * 5}),
        ("a text for each image", "x", {"images": ["a.png"] * 2, "alt": "one"}),
        ("is an account", "x", {"reply_to": "poster.test"}),
    ]:
        assert words in db.error(f"CALL {call('post', text, **named)}")
    assert "reply_to is NULL" in db.error("CALL skywatch_post('x', reply_to := NULL)")
    assert "BSKY_HANDLE and BSKY_PASSWORD" in shell(database="other.duckdb").error(f"CALL {real}")

    assert (rehearsed["uri"], WRITES & set(net.counts())) == (None, set())
    as_blob = f"images := from_hex('{png('a').hex()}')"
    db.sql(f"CALL skywatch_post('hello', {as_blob})")
    assert net.requests("putRecord")[0]["body"]["record"]["embed"] == rehearsed["record"]["embed"]


def test_a_link_card_comes_from_the_page_and_only_from_a_public_one(db, shell, net, me):
    page = serve_page(net, png("thumb"))
    guarded = shell(database="other.duckdb", **LOGIN, SKYWATCH_ALLOW_PRIVATE_HOSTS="false")
    assert "refused" in guarded.error(f"CALL {call('post', 'See', link=page)}")
    assert "refused" in guarded.error(f"CALL {call('post', 'See', link=f'{net.pds}/rules')}")
    assert net.requests("/rules") == []

    card = post(db, "See", link=page)["record"]["embed"]["external"]

    assert (card["uri"], card["title"], card["description"]) == (page, "Rules & appeals", "How we décide")
    assert Image.open(io.BytesIO(download(net, me, card["thumb"]))).size == (128, 128)
    assert [request["token"] for request in net.requests("/rules")] == [None]


def test_a_lost_answer_or_a_retry_never_posts_twice(db, net, me):
    net.fault(net.pds, "putRecord", mangle="hang_up", times=1)
    post(db, "lost once")
    net.fault(net.pds, "putRecord", status=502, handled=True, times=1)
    net.fault(net.pds, "putRecord", status=503, headers={"retry-after": "600"}, times=1)
    net.fault(net.pds, "getRecord", status=500, times=1)
    assert "will not post twice" in db.error("CALL skywatch_post('unknown')")

    post(db, "unknown")
    assert texts(net, me) == ["lost once", "unknown"]
    post(db, "unknown")
    assert texts(net, me) == ["lost once", "unknown", "unknown"]


def test_a_key_outlasts_a_kill_and_a_deletion(db, shell, net, me, author):
    net.fault(net.pds, "putRecord", delay_after_ms=60_000, times=1)
    db.send(f"CALL {call('post', 'first', once='key')}")
    eventually(lambda: texts(net, me))
    db.kill()
    db = shell(**LOGIN)

    made = post(db, "second", once="key")

    assert (made["record"]["text"], texts(net, me)) == ("first", ["first"])
    assert "not a post of the login" in db.error(f"CALL {call('delete_post', net.post(author)['uri'])}")
    for named, deleted in [({"dry_run": True}, True), ({}, True), ({}, False)]:
        assert db.rows(f"CALL {call('delete_post', made['url'], **named)}") == [(made["uri"], deleted)]
    assert (strong_ref(post(db, "third", once="key")), texts(net, me)) == (strong_ref(made), [])

"""skywatch_export: splits that are deterministic and do not leak."""

import random
from collections import Counter

import pytest

from support import text_corpora
from support.export_rows import SPLITS, Rows, did, digest
from support.simnet import facet

COPIED = "Claim your synthetic prize, déjà vu"


def flipped(pdq, count):
    """Spreads the bits over the 16-bit words, so that as few as possible stay near."""
    return f"{int(pdq, 16) ^ sum(1 << (bit % 16 * 16 + bit // 16) for bit in range(count)):064x}"


def groups(rows):
    """The names that share a cluster, for each cluster of several. Each must be in one split."""
    found = [*rows.read().items(), *rows.read("profiles").items()]
    clusters = {row["cluster"] for _, row in found}
    assert len({(row["cluster"], row["split"]) for _, row in found}) == len(clusters)
    members = [sorted(name for name, row in found if row["cluster"] == cluster) for cluster in clusters]
    return sorted(names for names in members if len(names) > 1)


def sizes(result, kind="posts"):
    return [result[kind, split]["subjects"] for split in SPLITS]


def test_a_copied_text_links_its_authors_and_a_trivial_one_does_not(rows):
    texts = {
        "copy1": COPIED,
        "copy2": "CLAIM  your\nsynthetic pri\u200bze!!! 🎁 deja vu",
        "copy3": f"@someone.test {COPIED} https://example.test/1",
        "copy4": f"{COPIED} example.test/other...",
        "link1": "see example.test/one-address",
        "link2": "See example.test/one-address",
        "link3": "see example.test/other-address",
        "page1": "https://video.example.test/@one",
        "page2": "https://video.example.test/@other",
        "kanji1": "合成された文章です",
        "kanji2": "合成された文章です。",
    }
    for number, text in enumerate([None, "", "Good morning!", "🎁" * 9, "@someone-with-a-long-name.test lol"] * 2):
        texts[f"trivial{number}"] = text
    for name, text in texts.items():
        rows.post(name, "spam", text=text)
    rows.profile("bio", "bot", description=COPIED)

    rows.export()

    assert groups(rows) == [["bio", "copy1", "copy2", "copy3", "copy4"], ["kanji1", "kanji2"], ["link1", "link2"]]


def test_profiles_link_by_their_bio_and_by_their_whole_text(rows):
    for name in ("1", "2"):
        rows.profile(f"bio{name}", "bot", display_name=f"Name {name}", description=COPIED)
        rows.profile(f"whole{name}", "bot", display_name="Synthetic Giveaway", description="DM me")
    rows.profile("namesake", "bot", display_name="Synthetic Giveaway", description="No relation")

    rows.export()

    assert groups(rows) == [["bio1", "bio2"], ["whole1", "whole2"]]


def test_pictures_link_up_to_31_bits_unless_they_lack_detail(rows):
    for name, seed, bits, quality in [
        *[("near1", 1, 0, 100), ("near2", 1, 31, 50), ("near3", 1, 62, 100)],
        *[("far1", 2, 0, 100), ("far2", 2, 32, 100)],
        *[("blank1", 3, 0, 49), ("blank2", 3, 0, 49), ("blank3", 3, 1, 100)],
    ]:
        pdq = flipped(digest(seed), bits)
        rows.picture(rows.post(name, "spam"), pdq, pdq_quality=quality, blob_cid=pdq)
    for name in ("video1", "video2"):
        rows.picture(rows.post(name, "spam"), None, pdq_quality=None, blob_cid="same", kind="video")
    rows.picture(rows.post("odd", "spam"), "not a hash")
    avatar = {"blob_type": "avatar", "blob_cid": "face", "pdq": flipped(digest(1), 2), "pdq_quality": 100}
    rows.add("profile_blobs", did=rows.profile("avatar", "bot", avatar_cid="face"), **avatar)

    rows.export()

    assert groups(rows) == [["avatar", "near1", "near2", "near3"], ["video1", "video2"]]


def tangle(rows, order):
    """150 chains of four posts and a profile, joined by an author, a text and a picture."""
    for n in order:
        rows.post(f"{n}a", "spam", author=f"{n}e")
        rows.post(f"{n}b", "spam", author=f"{n}e", text=f"Prize {digest(n)}")
        rows.picture(rows.post(f"{n}c", "spam", text=f"PRIZE {digest(n).upper()}!"), digest(n))
        rows.picture(rows.post(f"{n}d", "spam"), flipped(digest(n), n % 32))
        rows.profile(f"{n}e", "bot")


@pytest.mark.both_versions
def test_chains_stay_whole_and_the_shares_are_near(rows):
    tangle(rows, range(150))

    result = rows.export()

    assert groups(rows) == sorted([f"{n}{letter}" for letter in "abcde"] for n in range(150))
    assert sizes(result) == [4 * size for size in sizes(result, "profiles")] == pytest.approx([480, 60, 60], abs=40)
    assert Counter(row["split"] for row in rows.read().values()) == dict(zip(SPLITS, sizes(result), strict=True))
    assert [row["warning"] for row in result.values()] == [None] * 6
    assert sizes(rows.export("shares := [60, 0, 40]", "overwrite := true")) == [
        pytest.approx(360, abs=60),
        0,
        pytest.approx(240, abs=60),
    ]


@pytest.mark.both_versions
def test_campaigns_reach_every_split_as_lone_posts_do(rows):
    rows.crowd(1000)
    for number in range(1000):
        rows.post(f"copy{number}", "spam", text=digest(number // 5))

    copies = Counter(split for name, split in rows.exported("split").items() if name.startswith("copy"))

    assert 50 <= copies["validation"] <= 150 and 50 <= copies["test"] <= 150


def test_the_files_do_not_depend_on_the_order_of_storing(shell, tmp_path):
    for name, order in (("first", range(150)), ("second", random.Random(1).sample(range(150), 150))):
        rows = Rows(shell(database=f"{name}.duckdb"))
        tangle(rows, order)
        rows.export(path=name)

    for kind in ("posts", "profiles"):
        assert list(rows.read(kind, "first").items()) == list(rows.read(kind, "second").items())
    assert (tmp_path / "first/README.md").read_text() == (tmp_path / "second/README.md").read_text()


@pytest.mark.both_versions
def test_no_row_changes_splits_when_the_data_grows_unless_its_cluster_is_joined(rows):
    rows.crowd(300)
    before = rows.exported("split")
    later = {"fetched_at": "2025-10-02", "created_at": "2024-01-01"}
    for number in range(200):
        rows.post(f"new{number}", "spam", **later)
        rows.post(f"copy{number}", "spam", text=f"synthetic {digest(f'crowd{number // 50}')}", **later)
        rows.post(f"more{number}", "spam", author=f"crowd{number}", **later)

    after = rows.exported("split")

    assert before.items() <= after.items()
    assert {after[f"copy{number}"] for number in range(50)} == {before["crowd0"]}
    reseeded = rows.exported("split", "seed := 1")
    assert 50 < sum(reseeded[name] != split for name, split in before.items()) < 150


def test_lightly_edited_copies_are_one_cluster(rows):
    text = (
        "You have won {} coins in our {} draw! To claim the prize, call {} before midnight and quote your account name"
    )
    rows.post("a", "spam", text=text.format(500, "weekly", "0800 123456"))
    rows.post("b", "spam", text=text.format("12,000", "weekly", "0161 99887766"))
    rows.post("c", "spam", text="🎁🎁 " + text.format(75, "monthly", "555-0100"))
    rows.post("other", "spam", text="You have to call the office before midnight if you want a refund on your account")

    rows.export()
    assert groups(rows) == [["a", "b", "c"]]
    rows.export("links := ['author', 'text']", "overwrite := true")
    assert groups(rows) == []


@pytest.mark.skipif(not text_corpora.FOLDER.exists(), reason="the public corpora are not in this repository")
@pytest.mark.parametrize("corpus", ["sms_spam.csv", "youtube_spam.csv"])
def test_few_test_positives_of_a_public_corpus_have_a_near_copy_in_train(db, corpus):
    text_corpora.store(db, corpus)
    db.sql("CALL skywatch_export('set', presumed_negatives := true, shares := [0.6, 0, 0.4])")
    leaked, tested = text_corpora.leaks(db, "set")
    assert leaked < 0.03 * tested


@pytest.mark.both_versions
def test_threads_link_hosts_and_the_users_own_groups_link_on_request(rows, db):
    root = rows.post("root", "spam")
    rows.post("reply", "spam", reply_root=root, reply_parent="at://did:web:a.test/app.bsky.feed.post/absent")
    rows.post("card", "spam", embeds=[{"external": {"uri": "https://WWW.shop.test/a"}}])
    rows.post("facet", "spam", facets=[facet("link", 0, 1, uri="https://shop.test/b")])
    rows.profile("bio", "bot", description="See https://shop.test.")
    for name in ("de1", "de2"):
        rows.post(name, "spam", langs=["de"])

    for arguments, wanted in [
        ([], []),
        (["links := 'thread'"], [["reply", "root"]]),
        (["links := 'Link_Host'"], [["bio", "card", "facet"]]),
        (["group_by := $$ langs[1] -- a comment $$"], [["de1", "de2"]]),
        (["group_by := $$ nullif(handle IS NULL AND langs = [], false) $$"], [["card", "facet", "reply", "root"]]),
    ]:
        rows.export("overwrite := true", *arguments)
        assert groups(rows) == wanted, arguments
    for arguments, cause in {
        "group_by := 'lang'": "group_by cannot be worked out",
        "group_by := 'cluster'": "group_by cannot be worked out",
        "links := 'picture'": "similar_image",
    }.items():
        assert cause in db.error(f"CALL skywatch_export('x', {arguments})")


def test_a_giant_cluster_names_the_link_that_built_it_and_how_to_turn_that_off(rows, tmp_path):
    rows.crowd(100)
    for number in range(100):
        screenshot = rows.post(f"shot{number}", "spam", author=f"pair{number // 2}")
        rows.picture(screenshot, flipped(digest("template"), number % 30), blob_cid=str(number))

    [warning] = (row["warning"] for row in rows.export().values() if row["largest_cluster"] == 100)

    assert (
        "100 of the 200 posts" in warning
        and "link similar_image built it: without that, its largest part has 2 rows" in warning
    )
    card = (tmp_path / "dataset/README.md").read_text()
    assert warning in card and "| `similar_image` | PDQ hashes within 31 bits | 100 | 2 |" in card
    result = rows.export(warning.rpartition("pass ")[2].rstrip("."), "overwrite := true")
    assert max(row["largest_cluster"] for row in result.values()) == 2


def test_links_that_are_busy_elsewhere_get_no_blame(rows):
    for number in range(50):
        rows.post(f"copy{number}", "spam", text=COPIED, author=f"pair{number // 2}")
        rows.post(f"busy{number}", "spam", author="busy" if number < 30 else None)

    [warning] = (row["warning"] for row in rows.export().values() if row["largest_cluster"] == 50)

    assert "together: text, similar_text." in warning and "links := 'author, image, similar_image'" in warning


@pytest.mark.parametrize("negatives", ["false", "true"])
def test_an_old_post_that_gets_the_label_later_moves_no_row(rows, negatives):
    olds = []
    for number in range(40):
        olds.append(rows.post(f"old{number}", text=digest(number), fetched_at="2025-01-01", origin="fetched"))
        rows.label(olds[-1], "rude", received_at="2025-01-01")
        rows.label(rows.post(f"first{number}", text=digest(number)), received_at="2025-10-01")
    arguments = ("labels := 'spam'", f"presumed_negatives := {negatives}")
    before = rows.exported("split", *arguments)

    for uri in olds:
        rows.label(uri, received_at="2025-11-01")

    assert before.items() < rows.exported("split", *arguments).items()


def test_a_label_that_a_split_lacks_gets_a_warning(rows):
    rows.crowd(100)
    rows.post("rare", "rare")

    result = rows.export()

    lacking = [split for split in SPLITS if 'has the label "rare"' in (result["posts", split]["warning"] or "")]
    assert lacking == [split for split in SPLITS if split != rows.read()["rare"]["split"]]


@pytest.mark.both_versions
def test_a_split_by_time_is_in_order_and_marks_what_may_leak(rows):
    for day in range(1, 21):
        uri = rows.post(f"day{day}", author="regular" if day in (1, 2, 20) else None)
        rows.label(uri, cts=f"2025-09-{16 if day == 17 else day}")

    result = rows.export("split_by := 'time'")

    found = rows.read()
    assert [found[f"day{day}"]["split"] for day in range(1, 21)] == ["train"] * 17 + ["validation"] + ["test"] * 2
    assert [(name, row["did"]) for name, row in found.items() if row["seen_earlier"]] == [("day20", did("regular"))]
    assert "1 of the 2 posts" in result["posts", "test"]["warning"]
    assert result["posts", "validation"]["warning"] is None


def test_a_file_that_is_made_in_parts_is_whole_and_in_order(rows, db, tmp_path):
    db.sql(
        "INSERT INTO posts (uri, did) SELECT 'at://did:web:a.test/app.bsky.feed.post/' || range, 'did:web:a.test' "
        "FROM range(70000)"
    )
    rows.picture("at://did:web:a.test/app.bsky.feed.post/7", digest(7), alt="the only one")
    db.sql("""UPDATE posts SET langs = '["en"]', embeds = '[{"external": {"title": "a card"}}]'""")
    folder = tmp_path / "it's [a]=b*"

    rows.export("presumed_negatives := true", "shares := [1, 0, 0]", path=folder / "dataset")

    folder.rename(tmp_path / "plain")
    assert {path.name for path in (tmp_path / "plain/dataset/posts").iterdir()} == {f"{s}.parquet" for s in SPLITS}
    keys = "SELECT md5_number(uri) AS key, lag(key) OVER () AS before FROM 'plain/dataset/posts/train.parquet'"
    assert db.rows(f"SELECT count(*), count(*) FILTER (key <= before) FROM ({keys})") == [(70000, 0)]
    some = "SELECT uri[-2:], alt_text, langs, link_title FROM 'plain/dataset/posts/train.parquet' WHERE len(media) > 0"
    assert db.rows(some) == [("/7", ["the only one"], ["en"], "a card")]

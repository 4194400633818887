"""The scalars that match words, links and pictures, in plain SQL and in live rules."""

import io

import pytest
from PIL import Image, ImageOps

from support.duck import quote
from support.pictures import clouds, png, png_of
from support.ruling import add_rule, errors, hits, uris
from support.simnet import facet, images
from support.watching import START, watch

BLANK = png_of(64, 64, (b"\0" + b"\x80" * 192) * 64)


def pdq(db, content):
    return db.value(f"SELECT skywatch_pdq(from_hex('{content.hex()}'))")


def changed(content, change):
    copy = io.BytesIO()
    change(Image.open(io.BytesIO(content))).save(copy, "PNG")
    return copy.getvalue()


@pytest.mark.both_versions
def test_the_scalars_need_no_tables_and_give_null_for_null(db):
    members = "['Zoquetazo', 'crétinou', 'mud-licker', '笨蛋', 'scam', NULL, '', 'scam']"
    for text, strictly, loosely in [
        ("CRETINOU, you zoquetazo", ["Zoquetazo", "crétinou"], None),
        ("a mud licker 你这个笨蛋啊", ["mud-licker", "笨蛋"], None),
        ("\U0001d42c\U0001d41c\u200b\U0001d41a\U0001d426", ["scam"], None),
        ("scampi", [], None),
        ("", [], None),
        ("a 5c4m", [], ["scam"]),
    ]:
        found = db.rows(
            f"SELECT skywatch_match(t, l), skywatch_match_loose(t, l) FROM (SELECT {quote(text)} t, {members} l)"
        )
        assert found == [(strictly, loosely or strictly)], text

    for call, expected in [
        ("skywatch_match(NULL, ['a'])", None),
        ("skywatch_match('a', NULL)", None),
        ("skywatch_match('a', [])", []),
        ("skywatch_match_loose(NULL, NULL)", None),
        ("skywatch_match_pdq(NULL, ['a'])", None),
        ("skywatch_match_pdq([NULL, 'oops'], ['oops', NULL])", []),
        ("skywatch_normalize(NULL)", None),
        ("skywatch_normalize(' Fr\u200bee  CÖINS')", "free coins"),
        ("skywatch_is_misleading(NULL, 'https://a.test')", None),
        ("skywatch_is_misleading('bank.example', NULL)", None),
        ("skywatch_is_misleading('main.dart', 'https://code.test/main.dart')", False),
        ("skywatch_is_misleading('help@bank.example', 'https://evil.test')", True),
    ]:
        assert db.value(f"SELECT {call}") == expected, call

    each_with_its_own_list = """
        SELECT skywatch_match(if(n % 7 = 0, NULL, 'a rather long w' || n % 5), l)
            IS NOT DISTINCT FROM CASE WHEN n % 7 = 0 OR l IS NULL THEN NULL WHEN n % 5 = n % 3 THEN l ELSE [] END
        FROM (SELECT n, if(n % 11 = 0, NULL, ['w' || n % 3]) AS l FROM range(6000) AS numbers(n)) WHERE n % 4 > 0"""
    assert set(db.column(each_with_its_own_list)) == {True}


def test_tokens_keep_the_marks_that_are_letters(db):
    db.sql("CALL skywatch_init()")
    for text, tokens in [
        ("ガス カス", ["ガス", "カス"]),
        ("काम, कम", ["काम", "कम"]),
        ("ข้าว ข่าว", ["ข้าว", "ข่าว"]),
        ("Мой Crétinou", ["мой", "cretinou"]),
        ("Free-Cöins 2", ["free", "coins", "2"]),
    ]:
        assert db.value(f"SELECT skywatch_tokens({quote(text)})") == tokens
    assert db.value("SELECT skywatch_tokens(NULL)") == []


@pytest.mark.both_versions
def test_sets_of_100_000_words_and_hashes_serve_live_rules(db, net, firehose, author):
    picture, words = png("known"), "skywatch_match(text, skywatch_set('words'))"
    hashes, known = "skywatch_match_pdq(pdq_hashes, skywatch_set('hashes'))", pdq(db, picture)
    db.sql("CALL skywatch_add_counter('posts', kind := 'post')")
    db.sql("INSERT INTO rule_sets SELECT 'words', 'Wörd ' || md5(range::TEXT)[:9] FROM range(100_000)")
    db.sql("INSERT INTO rule_sets SELECT 'hashes', sha256(range::TEXT) FROM range(100_000)")
    db.sql(f"INSERT INTO rule_sets VALUES ('words', 'Mud Eater'), ('hashes', '{known}')")
    found = (
        f"SELECT DISTINCT {words} = [text] FROM (SELECT value AS text FROM rule_sets WHERE name = 'words' LIMIT 5000)"
    )
    assert db.column(found) == [True]
    add_rule(db, "word", f"len({words}) > 0", explanation=words, mode="live")
    add_rule(db, "counted", f"len({words}) > 0 AND counters.posts.total = 0 AND account.followers = 0")
    add_rule(db, "picture", f"len({hashes}) > 0", explanation=hashes, value="known", mode="live")
    firehose.bulk(4000, only_posts=True)
    rude, pictured = net.post(author, "you mud-eater"), net.post(author, embed=images(net.blob(author, picture)))
    net.post(author, "mud eaters", embed=images(net.blob(author, png("other"))))

    watch(db, firehose, START)

    assert errors(db) == {}
    assert db.rows("SELECT rule, subject, explanation FROM rule_actions ORDER BY rule") == [
        ("counted", rude["uri"], None),
        ("picture", pictured["uri"], known),
        ("word", rude["uri"], "Mud Eater"),
    ]
    assert db.rows("SELECT DISTINCT events, missed FROM rule_stats") == [(4003, 0)]


def test_a_changed_copy_of_a_picture_matches_and_a_blank_one_does_not(db, net, firehose, author):
    original = clouds("known", 160)
    add_rule(db, "same", "len(skywatch_match_pdq(pdq_hashes, skywatch_set('hashes'))) > 0")
    add_rule(db, "copy", "len(skywatch_match_pdq(pdq_variants, skywatch_set('hashes'))) > 0")
    db.sql(f"INSERT INTO rule_sets VALUES ('hashes', '{pdq(db, original)}'), ('hashes', '{pdq(db, BLANK)}')")
    changes = [ImageOps.mirror, lambda it: it.rotate(90), lambda it: ImageOps.expand(it, 40, "red")]
    contents = [original, *(changed(original, change) for change in changes), BLANK, clouds("other", 160)]
    posts = [net.post(author, embed=images(net.blob(author, content))) for content in contents]

    watch(db, firehose, START)

    assert (hits(db, "same"), hits(db, "copy"), errors(db)) == (uris(posts[0]), uris(*posts[:4]), {})


def test_a_rule_compares_a_links_text_with_its_target(db, net, firehose, author):
    add_rule(db, "link", "EXISTS (FROM unnest(facets) AS all_facets(f) WHERE skywatch_is_misleading(f.text, f.value))")
    links = [
        ("help@bank.example", "https://evil.test"),
        ("b\u0430nk.example", "https://b\u0430nk.example"),
        ("help@bank.example", "mailto:help@bank.example"),
        ("www.averylongna...", "https://www.averylongname.example/page"),
    ]
    posts = [net.post(author, text, facets=[facet("link", 0, len(text.encode()), uri=uri)]) for text, uri in links]

    watch(db, firehose, START)

    assert (hits(db, "link"), errors(db)) == (uris(*posts[:2]), {})

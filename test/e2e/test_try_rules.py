"""skywatch_try_rules and skywatch_save_case."""

import json
import os
from pathlib import Path

import pytest

from support.duck import quote
from support.paths import ROOT
from support.ruling import add_rule
from support.simnet import POST, PROFILE

FIXTURES = Path(os.environ.get("ATPROTO_FIXTURES") or ROOT.parent / "shared/data/public")
AUTOMOD_CAPTURE = FIXTURES / "indigo/capture_atprotocom.json"
DID = "did:web:synthetic.test"


def trial(source, *arguments):
    return f"FROM skywatch_try_rules({', '.join([quote(source), *arguments])})"


def found(db, source, *arguments):
    rows = db.sql(trial(source, *arguments))
    assert [row for row in rows if row["error"]] == []
    return [(row["rule"], row["text"]) for row in rows]


def case_of(*texts, **meta):
    posts = [{"uri": f"at://{DID}/{POST}/{number}", "value": {"text": text}} for number, text in enumerate(texts)]
    return {"accountMeta": {"Identity": {"DID": DID}, **meta}, "postRecords": posts}


@pytest.fixture
def author(net):
    did = net.account(handle="seller.test", created_at="2025-09-30T12:00:00.000Z", followers=7, labels=["rude"])
    net.profile(did, displayName="Séller", description="coins here", createdAt="2025-09-30T12:00:00.000Z")
    return did


@pytest.mark.both_versions
def test_a_record_by_its_uri_or_link_and_nothing_acts(db, net, author):
    post = net.post(author, "free coins")
    db.sql("CALL skywatch_add_counter('posted', kind := 'post')")
    add_rule(db, "coins", "contains(text, 'coins')", value="x", mode="live")
    add_rule(db, "young", "account.age = INTERVAL 1 DAY", "record", action="escalate", value=None, target="account")
    add_rule(db, "never", "counters.posted.total > 0")
    rkey = post["uri"].rsplit("/", 1)[1]

    for source in (post["uri"], f"https://bsky.app/profile/seller.test/post/{rkey}"):
        assert db.rows(trial(source)) == [
            ("coins", post["uri"], "flag", "x", "live", post["uri"], "free coins", None, None),
            ("young", author, "escalate", None, "shadow", post["uri"], "free coins", None, None),
        ]
    tables = db.column("SELECT table_name FROM duckdb_tables() ORDER BY ALL")
    filled = [table for table in tables if db.count(table)]
    assert filled == ["rule_counters", "rule_history", "rules", "skywatch_database", "skywatch_schema"]


def test_a_profile_is_tried_at_the_age_that_its_account_has_today(db, author):
    add_rule(db, "settled", "display_name = 'Séller' AND account.age > INTERVAL 30 DAYS", "profile")

    assert found(db, f"at://{author}/{PROFILE}/self") == [("settled", "coins here")]


def test_an_account_gives_an_identity_event_and_its_latest_posts_from_the_oldest(db, net, author):
    for number in range(25):
        net.post(author, f"post {number}")
    db.sql("CALL skywatch_add_counter('posted', kind := 'post')")
    add_rule(db, "handle", "handle = 'seller.test'", "identity")
    add_rule(db, "third", "counters.posted.hour = 2")

    assert found(db, author) == found(db, "@seller.test") == [("handle", None), ("third", "post 7")]
    assert found(db, author, "latest_posts := 3") == [("handle", None), ("third", "post 24")]
    assert found(db, author, "latest_posts := 0") == [("handle", None)]


@pytest.mark.both_versions
def test_a_saved_case_gives_the_same_findings_with_no_request(db, net, author, tmp_path):
    posts = [net.post(author, text, langs=["en"]) for text in ("hello", "free 'coins' 🦋")]
    traits = "account.handle = 'seller.test' AND account.display_name = 'Séller' AND account.followers = 7"
    add_rule(db, "all", f"{traits} AND account.labels = ['rude'] AND account.age = INTERVAL 1 DAY AND langs = ['en']")
    live = db.sql(trial(author))

    saved = db.sql("CALL skywatch_save_case('seller.test', path := 'cases/seller.json')")
    net.clear_requests()

    assert [(row["did"], row["posts"]) for row in saved] == [(author, 2)]
    assert db.sql(trial(saved[0]["path"])) == live
    assert [row["subject"] for row in live] == [post["uri"] for post in posts]
    assert net.requests() == []
    file = json.loads((tmp_path / "cases/seller.json").read_text())
    assert [{"uri": one["uri"], "cid": one["cid"]} for one in file["postRecords"]] == posts[::-1]
    assert file["accountMeta"]["Identity"]["Services"]["atproto_pds"]["URL"].rstrip("/") == net.pds


def test_an_account_that_no_appview_shows_has_its_stored_profile_as_in_a_watch(shell, net, author):
    db, post = shell(SKYWATCH_APPVIEW="none"), net.post(author, "hello")
    db.sql(f"CALL skywatch_hydrate('{author}')")
    add_rule(db, "bio", "account.description = 'coins here'")

    assert found(db, author) == found(db, post["uri"]) == [("bio", "hello")]


def test_saving_replaces_a_file_only_when_told_to(db, author, tmp_path):
    path, save = tmp_path / "seller.json", f"CALL skywatch_save_case('{author}', path := 'seller.json'"
    path.write_text("mine")

    assert "overwrite" in db.error(f"{save})")
    assert path.read_text() == "mine"
    db.sql(f"{save}, overwrite := true)")
    assert json.loads(path.read_text())["accountMeta"]["Identity"]["DID"] == author
    assert "path :=" in db.error(f"CALL skywatch_save_case('{author}')")
    assert "nobody.test" in db.error("CALL skywatch_save_case('nobody.test', path := 'nobody.json')")
    assert not (tmp_path / "nobody.json").exists()


@pytest.mark.skipif(not FIXTURES.exists(), reason="ATPROTO_FIXTURES names the folder of automod's capture")
def test_a_capture_that_automod_wrote(db, net):
    posts = json.loads(AUTOMOD_CAPTURE.read_text())["postRecords"]
    add_rule(db, "account", "handle = 'atproto.com' AND account.followers = 47411 AND account.age IS NULL", "identity")
    add_rule(db, "reply", "is_reply AND account.has_avatar")

    rows = db.rows(f"SELECT rule, subject, error {trial(AUTOMOD_CAPTURE)}")

    replies = [("reply", post["uri"], None) for post in reversed(posts) if "reply" in post["value"]]
    assert rows == [("account", "did:plc:ewvi7nxzyoun6zhxrhs64oiz", None), *replies]
    assert 0 < len(replies) < len(posts)
    assert net.requests() == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_case_written_by_hand(db, tmp_path, encoding):
    case = case_of("café", "tea", AccountFlags=["watched"], CreatedAt="0001-01-01T00:00:00Z")
    case["accountMeta"] |= {"FollowersCount": 3.0, "PostsCount": "2"}
    # The name is a well-formed handle too.
    (tmp_path / "my.case").write_text(json.dumps(case, ensure_ascii=False), encoding)
    counts = "account.followers = 3 AND account.posts = 2 AND account.follows IS NULL"
    add_rule(db, "cafe", f"text = 'café' AND account.flags = ['watched'] AND account.age IS NULL AND {counts}")

    assert found(db, "my.case") == [("cafe", "café")]


def test_a_rule_that_fails_is_listed_and_the_others_run(db, tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(case_of("1", "no number")))
    add_rule(db, "number", "text::INTEGER = 1")
    add_rule(db, "broken", "true")
    db.sql("UPDATE rules SET condition = 'true true true' WHERE name = 'broken'")

    hit, broken, failed = db.sql(trial("case.json"))

    assert (hit["rule"], hit["text"], hit["error"]) == ("number", "1", None)
    assert broken["rule"] == "broken" and "not valid SQL" in broken["error"]
    assert failed["rule"] == "number" and "Conversion" in failed["error"]
    assert db.count("rule_errors") == 0


def test_errors_name_their_cause(db, author, tmp_path):
    def error_of(content):
        (tmp_path / "case.json").write_text(json.dumps(content))
        return db.error(trial("case.json"))

    db.sql("CALL skywatch_init()")
    assert "no rules to try" in error_of(case_of("x"))
    add_rule(db, "any", "true")

    assert "accountMeta.Identity.DID" in error_of({"bad-words": []})
    assert "no list postRecords" in error_of(case_of() | {"postRecords": {}})
    assert "PostsCount is not a whole number" in error_of(case_of(PostsCount="many"))
    assert "CreatedAt is not a time" in error_of(case_of(CreatedAt="last week"))
    assert "AccountLabels is not a list of texts" in error_of(case_of(AccountLabels="spam"))
    assert "Takendown is not true or false" in error_of(case_of(Takendown="yes"))
    assert "Description is not text" in error_of(case_of(Profile={"Description": 7}))
    assert "no uri or value" in error_of(case_of() | {"postRecords": [{"value": {}}]})
    assert "not a record's AT URI" in error_of(case_of() | {"postRecords": [{"uri": "one", "value": {}}]})
    (tmp_path / "case.json").write_text("{")
    assert "is not JSON" in db.error(trial("case.json"))
    assert "cannot read" in db.error(trial("absent.json"))
    assert "not a record's AT URI" in db.error(trial(f"at://{author}/{POST}"))
    assert "no such record" in db.error(trial(f"at://{author}/{POST}/absent"))
    assert "NULL" in db.error("FROM skywatch_try_rules(NULL)")
    assert "latest_posts" in db.error(trial(author, "latest_posts := -1"))


@pytest.mark.both_versions
def test_no_file_is_touched_once_external_access_is_off(db, author, tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(case_of("x")))
    add_rule(db, "any", "true")
    db.sql("SET enable_external_access = false")

    assert "enable_external_access" in db.error(trial("case.json"))
    assert "enable_external_access" in db.error(f"CALL skywatch_save_case('{author}', path := 'new.json')")

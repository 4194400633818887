"""skywatch_recheck: finding content that is gone at its source."""

import pytest

from support.duck import eventually, quote
from support.media import cid_of, files_in, picture_post
from support.pictures import png
from support.simnet import PROFILE, self_labels


def recheck(db, *arguments):
    return dict(db.rows(f"FROM skywatch_recheck({', '.join(arguments)})"))


def marks(db):
    return {subject: (reason, erased) for subject, reason, erased, _ in db.rows("FROM deletions")}


def exported(db):
    db.sql("CALL skywatch_export('dataset', overwrite := true)")
    columns = {"posts": "text", "profiles": "display_name"}
    return {
        text for kind, name in columns.items() for text in db.column(f"SELECT {name} FROM 'dataset/{kind}/*.parquet'")
    }


class Cast:
    """Four accounts with a labeled profile and post each. `leave` takes content from all but one, each another way."""

    def __init__(self, net, labeler):
        self.net, self.dids, self.posts, self.profiles = net, {}, {}, {}
        for name in ("stays", "tidies", "pauses", "quits"):
            did = self.dids[name] = net.account()
            self.posts[name], self.profiles[name] = net.post(did, f"{name} post"), net.profile(did, displayName=name)
            labeler.label(did)
            labeler.label(self.posts[name])

    def leave(self):
        self.net.delete(self.posts["tidies"])
        self.net.set_account(self.dids["pauses"], status="deactivated")
        self.net.set_account(self.dids["quits"], status="deleted")

    def expected_marks(self, erased):
        deleted = (self.posts["tidies"]["uri"], self.posts["quits"]["uri"], self.dids["quits"])
        inactive = (self.posts["pauses"]["uri"], self.dids["pauses"])
        return dict.fromkeys(deleted, ("deleted", erased)) | dict.fromkeys(inactive, ("account_inactive", False))


@pytest.fixture
def cast(db, net, labeler):
    cast = Cast(net, labeler)
    db.capture(labeler)
    return cast


@pytest.mark.both_versions
def test_what_is_gone_is_marked_kept_and_left_out_of_exports(db, cast):
    assert (recheck(db), marks(db), len(exported(db))) == ({"present": 8}, {}, 8)
    cast.leave()

    assert recheck(db) == {"present": 3, "deleted": 3, "account_inactive": 2}

    assert marks(db) == cast.expected_marks(erased=False)
    assert (db.count("posts"), db.count("profiles")) == (4, 4)
    assert exported(db) == {"stays", "stays post", "tidies"}


def test_a_second_run_keeps_the_time_of_the_first_finding(db, cast):
    cast.leave()
    counts, rows = recheck(db), db.rows("FROM deletions ORDER BY subject")

    assert (recheck(db), db.rows("FROM deletions ORDER BY subject")) == (counts, rows)


def test_an_accounts_status_follows_its_pds(db, cast):
    recheck(db)
    cast.leave()

    recheck(db)

    statuses = dict(db.rows("SELECT did, status FROM accounts"))
    assert [statuses[did] for did in cast.dids.values()] == ["active", "active", "deactivated", "deleted"]


def test_what_comes_back_is_unmarked_and_exported_again(db, net, cast):
    cast.leave()
    recheck(db)
    net.set_account(cast.dids["pauses"], status="active")
    net.post(cast.dids["tidies"], "tidies post", rkey=cast.posts["tidies"]["uri"].rpartition("/")[2])

    assert recheck(db) == {"present": 6, "deleted": 2}

    assert set(marks(db)) == {cast.dids["quits"], cast.posts["quits"]["uri"]}
    assert exported(db) == {"stays", "stays post", "tidies", "tidies post", "pauses", "pauses post"}


@pytest.mark.parametrize("marked_before", [False, True])
def test_erase_takes_what_is_deleted_and_spares_an_account_that_may_return(db, cast, marked_before):
    cast.leave()
    if marked_before:
        recheck(db)

    assert recheck(db, "erase := true") == {"present": 3, "deleted": 3, "account_inactive": 2}

    assert marks(db) == cast.expected_marks(erased=True)
    assert db.column("SELECT text FROM posts ORDER BY text") == ["pauses post", "stays post"]
    assert db.column("SELECT display_name FROM profiles ORDER BY 1") == ["pauses", "stays", "tidies"]
    assert (db.count("records"), db.count("labels")) == (5, 8)
    assert recheck(db) == {"present": 3, "account_inactive": 2}
    assert marks(db) == cast.expected_marks(erased=True)


def test_erase_removes_stored_blobs_that_nothing_else_uses(shell, net, labeler, tmp_path):
    (alone, _), (copy, shared), (original, _) = (picture_post(net, png(seed)) for seed in (1, 2, 2))
    for post in (alone, copy, original):
        labeler.label(post)
    db = shell(HYDRATE_BLOBS="true")
    db.capture(labeler)
    net.delete(alone)
    net.delete(copy)

    recheck(db, "erase := true")

    assert set(files_in(tmp_path / "data/blobs")) == {shared}
    assert db.column("SELECT post_uri FROM blobs") == [original["uri"]]


def test_a_deleted_profile_is_not_a_deleted_account_and_a_missing_one_is_not_deleted(db, net, labeler):
    author, faceless = net.account(), net.account()
    avatar = net.blob(author, png(1))
    profile = net.profile(author, displayName="synthetic", avatar=avatar)
    for subject in (author, faceless, net.post(author, "a post")):
        labeler.label(subject)
    db.capture(labeler)
    assert db.column("SELECT blob_cid FROM profile_blobs") == [cid_of(avatar)]
    net.delete(profile)

    assert recheck(db, "erase := true") == {"present": 2, "deleted": 1}

    assert marks(db) == {profile["uri"]: ("deleted", True)}
    assert (db.column("SELECT did FROM profiles"), db.count("profile_blobs"), db.count("posts")) == ([faceless], 0, 1)


def test_a_post_that_is_hidden_edited_or_moved_is_present(db, net, labeler):
    hidden, edited, mover = net.account(), net.account(), net.account()
    for author in (hidden, edited, mover):
        labeler.label(net.post(author, "as labeled", "one"))
    db.capture(labeler)
    net.post(hidden, "as labeled", "one", appview="hidden")
    net.post(edited, "edited", "one")
    net.post(mover, "as labeled", "one", appview="hidden")
    net.set_account(mover, pds=net.add_pds())

    assert recheck(db, "erase := true") == {"present": 3}

    assert db.column("SELECT text FROM posts") == ["as labeled"] * 3


@pytest.mark.parametrize(("service", "status"), [("pds", 500), ("pds", 404), ("plc", 500), ("plc", 404)])
def test_a_source_that_cannot_say_changes_nothing(db, net, cast, service, status):
    net.delete(cast.posts["tidies"])
    recheck(db)
    before = marks(db)
    net.fault(net.appview, status=500)
    net.fault(getattr(net, service), status=status)

    assert recheck(db, "erase := true") == {"unknown": 8}

    assert (marks(db), db.count("records")) == (before, 8)


@pytest.mark.parametrize("answer", [{"status": 500}, {"status": 200, "body": {}}])
def test_a_missing_record_is_not_erased_unless_its_account_is_known_to_be_active(db, net, cast, answer):
    net.delete(cast.posts["tidies"])
    net.fault(net.pds, "getRepoStatus", **answer)

    assert recheck(db, "erase := true") == {"present": 7, "unknown": 1}

    assert (marks(db), db.count("records")) == ({}, 8)


@pytest.mark.parametrize("as_specified", [False, True])
def test_a_retired_did_is_a_deleted_account(db, net, cast, as_specified):
    did = cast.dids["quits"]
    net.set_account(did, retired=True)
    if as_specified:
        net.fault(net.plc, match=did.rpartition(":")[2], status=410)

    recheck(db)

    assert marks(db)[did] == ("deleted", False)
    assert not {"quits", "quits post"} & exported(db)


def test_an_account_that_has_since_opted_out_is_left_out_of_exports(db, net, cast):
    net.profile(cast.dids["tidies"], displayName="tidies", labels=self_labels("!no-unauthenticated"))

    assert recheck(db) == {"present": 8}

    assert exported(db) == {name + end for name in ("stays", "pauses", "quits") for end in ("", " post")}


def test_many_posts_are_asked_for_in_batches_and_only_hidden_ones_at_the_pds(db, net, labeler):
    labeler.bulk(5200, authors=20, hidden_one_in=100)
    db.capture(labeler)
    net.clear_requests()

    assert recheck(db) == {"present": 5200}

    assert (len(net.requests("getPosts")), len(net.requests("getRecord"))) == (5200 // 25, 52)


def test_it_runs_beside_a_capture(db, net, labeler, cast):
    db.start(labeler)
    cast.leave()

    recheck(db, "erase := true")

    labeler.label(net.post(cast.dids["stays"], "later"))
    eventually(lambda: db.count("posts WHERE text = 'later'"))
    assert marks(db) == cast.expected_marks(erased=True)


@pytest.mark.both_versions
def test_an_empty_database_has_no_findings_and_bad_arguments_are_errors(db):
    assert recheck(db) == {}
    assert "no database" in db.error("FROM skywatch_recheck(database := 'absent')")
    assert "perhaps" in db.error("FROM skywatch_recheck(erase := 'perhaps')")
    # It must not pass for a recheck of that account alone.
    assert "skywatch_recheck" in db.error(f"FROM skywatch_recheck({quote('did:web:ann.test')}, erase := true)")


def test_erasing_drops_the_rules_errors_which_may_quote_the_content(db, cast):
    db.sql("INSERT INTO rule_errors VALUES ('numbers', 'Could not convert string tidies post', now())")
    recheck(db, "erase := true")
    assert db.count("rule_errors") == 1

    cast.leave()
    recheck(db, "erase := true")

    assert db.count("rule_errors") == 0


def test_an_opt_out_stands_until_the_profile_itself_takes_it_back(db, net, labeler):
    did = net.account()
    net.record(did, PROFILE, {"labels": self_labels("!no-unauthenticated")}, "self", appview="hidden")
    labeler.label(net.post(did, "first"))
    db.capture(labeler)
    db.sql(f"CALL skywatch_hydrate('{did}')")
    # With only posts stored, nothing else leads a recheck to the profile.
    db.sql(f"CALL skywatch_forget('at://{did}/{PROFILE}/self')")

    labeler.label(net.post(did, "second"))
    db.capture(labeler)
    db.sql("CALL skywatch_recheck()")
    assert db.column("SELECT hides_from_logged_out FROM accounts") == [True]

    net.fault(net.pds, "getRecord", status=400, body={"error": "RecordNotFound"})
    db.sql("CALL skywatch_recheck()")
    assert db.column("SELECT hides_from_logged_out FROM accounts") == [True]

    net.clear_faults()
    net.profile(did, description="open to all")
    db.sql("CALL skywatch_recheck()")
    assert db.column("SELECT hides_from_logged_out FROM accounts") == [False]

"""Accounts on arroba, which lists, refuses and encodes in its own way."""

import json

import pytest

from support.media import hydrate, sha256
from support.paths import DUCKDB_VERSIONS
from support.pictures import png
from support.simnet import POST, Network, images

pytestmark = pytest.mark.parametrize("version", DUCKDB_VERSIONS[-1:])


@pytest.fixture(scope="module")
def net():
    """Lasts as long as the arroba does, since a new network would hand out the same DIDs again."""
    with Network() as network:
        yield network


@pytest.fixture
def db(simulated_shell):
    return simulated_shell(SKYWATCH_APPVIEW="none")


@pytest.fixture
def did(arroba, net):
    return arroba.account(net)


# 100 posts fill a page, so that the next one holds nothing but the cursor's record again.
@pytest.mark.parametrize(("written", "wanted"), [(130, 3), (130, 1), (130, 110), (100, 200)])
def test_the_latest_posts_are_the_newest_and_paging_ends(db, arroba, did, written, wanted):
    arroba.profile(did, displayName="Prolific")
    arroba.posts(did, map(str, range(written)))

    db.sql(f"CALL skywatch_backfill('{did}', latest_posts := {wanted})", seconds=20)

    assert db.column("SELECT text::INTEGER AS number FROM posts ORDER BY number") == list(range(written))[-wanted:]
    assert len(arroba.requests("listRecords", did.removeprefix("did:plc:"))) <= 5


def test_a_missing_record_is_not_found(db, did):
    assert hydrate(db, f"at://{did}/{POST}/3aaaaaaaaaaaa")[0] == "not_found"


def test_a_blob_is_fetched_through_the_redirect_and_a_missing_one_is_not_found(db, arroba, did):
    kept, lost = arroba.blob(png("kept")), arroba.blob(png("lost"))
    post = arroba.post(did, "two pictures", embed=images(kept, lost))
    arroba.delete_blob(lost)

    hydrate(db, post)

    assert db.rows("SELECT state, sha256 FROM blobs ORDER BY state") == [
        ("hashed", sha256(png("kept"))),
        ("not_found", sha256(png("lost"))),
    ]


def test_an_account_with_no_profile_record_is_stored(db, did):
    assert hydrate(db, did) == ("ok", None)
    assert db.rows("SELECT did, handle_verified, cid FROM profiles") == [(did, True, None)]


def test_a_recheck_erases_a_deleted_record(db, arroba, did):
    stays, goes = arroba.posts(did, ["stays", "goes"])
    assert [hydrate(db, post) for post in (stays, goes)] == [("ok", None)] * 2
    arroba.delete(goes)

    assert dict(db.rows("FROM skywatch_recheck(erase := true)")) == {"present": 1, "deleted": 1}
    assert db.column("SELECT text FROM posts") == ["stays"]


def test_a_deactivated_account_is_not_taken_for_a_deleted_record(db, arroba, did):
    """getRecord gives both the same answer."""
    stored, unseen = arroba.posts(did, ["stored", "unseen"])
    hydrate(db, stored)
    arroba.deactivate(did)

    assert db.rows("FROM skywatch_recheck(erase := true)") == [("account_inactive", 1)]
    assert db.column("SELECT text FROM posts") == ["stored"]
    assert [hydrate(db, subject)[0] for subject in (unseen, did)] == ["account_inactive"] * 2


def test_records_with_floats_pass_the_cid_check(db, arroba, did):
    # The first two fit in fewer than 64 bits, the third needs exact parsing, and the rest are whole or have exponents.
    floats = [1.5, 0.5625, -122.41941550000001, 2.0, 1e21, 1e-7]
    posts = [arroba.post(did, "a place", longitude=number) for number in floats]

    assert [hydrate(db, post) for post in posts] == [("ok", None)] * len(floats)

    expected = [(post["cid"], number) for post, number in zip(posts, floats, strict=True)]
    for source in ("records", f"skywatch_read_repo('{did}')"):
        rows = db.rows(f"SELECT cid, value::VARCHAR FROM {source} ORDER BY uri")
        assert [(cid, json.loads(text)["longitude"]) for cid, text in rows] == expected

"""Reading and backfilling the reference PDS's repositories."""

import json
import urllib.parse

import pytest

from support.author import Author
from support.duck import quote
from support.pictures import png
from support.refnet import fetch
from support.simnet import POST

THING = "com.example.thing"


def ask(reference, method, **query):
    return fetch(f"{reference.pds}/xrpc/com.atproto.{method}?{urllib.parse.urlencode(query)}")


def listed(reference, did):
    """Every record, as the PDS gives it in JSON."""
    records = []
    for collection in json.loads(ask(reference, "repo.describeRepo", repo=did))["collections"]:
        query = {"repo": did, "collection": collection, "limit": 100}
        while (page := json.loads(ask(reference, "repo.listRecords", **query)))["records"]:
            records += page["records"]
            query["cursor"] = page["cursor"]
    return {record["uri"]: (record["cid"], record["value"]) for record in records}


def records_in(db, source):
    return {
        uri: (cid, json.loads(text)) for uri, cid, text in db.rows(f"SELECT uri, cid, value::VARCHAR FROM {source}")
    }


@pytest.fixture(scope="session")
def prolific(reference):
    """The DID of a new account with a tree of several layers, from which some records were deleted."""
    author = Author(reference)

    def apply(action, *writes):
        typed = [{"$type": f"com.atproto.repo.applyWrites#{action}", **write} for write in writes]
        author.ask("repo.applyWrites", {"repo": author.did, "writes": typed})

    posts = ({"$type": POST, "text": f"{number:03}", "createdAt": "2025-01-01T00:00:00Z"} for number in range(120))
    apply("create", *({"collection": POST, "value": post} for post in posts))
    blob = author.ask("repo.uploadBlob", png("prolific"), **{"content-type": "image/png"})["blob"]
    kinds = {"$type": THING, "bytes": {"$bytes": "+/8"}, "link": blob["ref"], "blob": blob}
    kinds |= {"numbers": [-1, 0, 2**53 - 1], "nothing": None, "text": '"\\\n🦋'}
    apply("create", *({"collection": THING, "rkey": f"key:{number}~", "value": kinds} for number in range(40)))
    apply("delete", *({"collection": THING, "rkey": f"key:{number}~"} for number in range(30)))
    return author.did


def test_a_download_and_its_file_hold_what_the_pds_lists(shell, reference, prolific, tmp_path):
    db = shell()
    for did in (prolific, *(reference.accounts[name]["did"] for name in ("alice", "carol", "grace"))):
        expected = listed(reference, did)
        assert expected
        (tmp_path / "saved.car").write_bytes(ask(reference, "sync.getRepo", did=did))
        assert records_in(db, f"skywatch_read_repo('{did}')") == expected
        assert records_in(db, "skywatch_read_repo('saved.car', verify := true)") == expected


def test_a_proof_is_not_taken_for_a_repository(shell, reference, prolific, tmp_path):
    proof = ask(reference, "sync.getRecord", did=prolific, collection=THING, rkey="key:39~")
    (tmp_path / "proof.car").write_bytes(proof)
    assert "holds only a part of the repository" in shell().error("FROM skywatch_read_repo('proof.car')")


def test_a_record_that_the_pds_took_down_is_still_in_its_export(shell, reference):
    did, uri = reference.accounts["bob"]["did"], reference.records["recordTakenDown"]["uri"]
    assert records_in(shell(), f"skywatch_read_repo('{did}')").keys() - listed(reference, did).keys() == {uri}


def test_inactive_accounts(shell, reference):
    db = shell()
    for name in ("dave", "erin", "frank"):
        did, state = (reference.accounts[name][key] for key in ("did", "state"))
        for call in (f"read_repo('{did}')", f"backfill('{did}')", f"backfill('{did}', latest_posts := 1)"):
            assert f"the account is {state}" in db.error(f"FROM skywatch_{call}")


def test_a_backfill_stores_records_blobs_blocks_and_facets(shell, reference):
    db, (alice, bob, grace) = shell(), (reference.accounts[name] for name in ("alice", "bob", "grace"))
    db.sql(f"CALL skywatch_backfill({[alice['handle'], grace['handle']]})")
    assert records_in(db, "records") == listed(reference, alice["did"]) | listed(reference, grace["did"])
    assert db.column("SELECT handle FROM profiles WHERE handle_verified ORDER BY handle") == [
        alice["handle"],
        grace["handle"],
    ]
    hashed = "SELECT sha256 FROM blobs WHERE phash NOTNULL UNION SELECT sha256 FROM profile_blobs WHERE phash NOTNULL"
    assert set(db.column(hashed)) == {
        blob["sha256"] for blob in reference.blobs.values() if (blob["owner"], blob["state"]) == ("alice", "ok")
    }
    created = reference.records["block"]["value"]["createdAt"]
    assert db.rows(f"SELECT did, subject, created_at = {quote(created)} FROM blocks") == [
        (grace["did"], bob["did"], True)
    ]
    assert db.rows("SELECT type, value, text FROM post_facets ORDER BY byte_start") == [
        ("mention", alice["did"], "@alice.test"),
        ("link", "https://example.test/a", "https://example.test/a"),
        ("tag", "täg", "#täg"),
    ]


def test_the_latest_posts_and_all_blobs(shell, reference, prolific):
    db = shell()
    db.sql(f"CALL skywatch_backfill('{prolific}', latest_posts := 110, all_blobs := true)")
    assert db.column("SELECT text::INTEGER AS number FROM posts ORDER BY number") == list(range(10, 120))
    [cid] = json.loads(ask(reference, "sync.listBlobs", did=prolific))["cids"]
    assert db.rows("SELECT post_uri, blob_cid, phash NOTNULL FROM blobs") == [(f"at://{prolific}", cid, True)]


def test_a_recheck_takes_a_retired_did_for_a_deleted_account(shell, reference, author):
    db, post = shell(SKYWATCH_APPVIEW="none"), author.post("by an account that ends")
    db.sql(f"CALL skywatch_hydrate('{post['uri']}')")
    reference.retire(author.did)

    assert db.rows("FROM skywatch_recheck(erase := true)") == [("deleted", 1)]
    assert db.count("posts") == 0

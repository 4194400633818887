"""Handles are checked by DNS and HTTPS, as they are by default, with the address guard on."""

import pytest

from support.documents import document
from support.internet import PRIVATE
from support.media import hydrate
from support.paths import DUCKDB_VERSIONS

# The average of SKYWATCH_RATE_LIMIT's default.
CHECKS_A_SECOND = 10

pytestmark = pytest.mark.parametrize("version", DUCKDB_VERSIONS[:1])


@pytest.fixture
def claim(net, internet):
    """Makes an account whose DID document claims a handle."""
    pds = internet.host("pds.refnet", net.pds)

    def account(handle):
        did = net.account()
        net.set_account(did, document=document(did, handle, pds))
        return did

    return account


def checked(db, *dids):
    assert [hydrate(db, did) for did in dids] == [("ok", None)] * len(dids)
    return dict(db.rows("SELECT handle, handle_verified FROM profiles"))


def test_a_txt_record_or_a_well_known_page_verifies_a_handle(public_shell, internet, claim):
    by_dns, by_https = claim("by-dns.refnet"), claim("by-https.refnet")
    internet.handle_by_dns("by-dns.refnet", by_dns)
    internet.handle_by_https("by-https.refnet", by_https)

    assert checked(public_shell(), by_dns, by_https) == {"by-dns.refnet": True, "by-https.refnet": True}


def test_a_handle_that_names_another_did_or_none_is_not_verified(public_shell, internet, claim):
    handles, other = ("by-dns.refnet", "by-https.refnet", "no-page.refnet"), claim("other.refnet")
    internet.handle_by_dns("by-dns.refnet", other)
    internet.handle_by_https("by-https.refnet", other)
    internet.page("no-page.refnet", "/", "A site with no account")

    assert checked(public_shell(), *map(claim, handles)) == dict.fromkeys(handles, False)


def test_a_handle_with_a_private_address_is_not_contacted(public_shell, internet, claim):
    did = claim("intranet.refnet")
    internet.handle_by_https("intranet.refnet", did, PRIVATE)

    assert checked(public_shell(), did) == {"intranet.refnet": False}
    assert internet.routes_to("intranet.refnet") == set()

    # Only the guard was in the way.
    assert checked(public_shell("open.duckdb", SKYWATCH_ALLOW_PRIVATE_HOSTS="true"), did) == {"intranet.refnet": True}
    assert internet.routes_to("intranet.refnet") == {"private"}


def test_handles_under_one_domain_are_paced_and_do_not_hold_up_content(public_shell, internet, net, claim):
    # Twice as many as fit into the 30 seconds that a waiting capture gives to handles.
    count, labeler, db = 60 * CHECKS_A_SECOND, net.labeler(), public_shell()
    dids = {handle: claim(handle) for handle in (f"user{number}.crowd.refnet" for number in range(count))}
    for handle, did in dids.items():
        internet.handle_by_https(handle, did)
    labeler.labels([{"uri": did, "val": "spam"} for did in dids.values()])

    db.capture(internet.host("labeler.refnet", labeler.service))

    times = [visit.at for visit in internet.visits if visit.name in dids]
    # Two seconds to spare, since a busy machine may note the first visits late.
    assert max(number - CHECKS_A_SECOND * (at - times[0] + 2) for number, at in enumerate(times)) <= 0
    assert db.count("profiles") == count
    assert 0 < db.count("profiles WHERE handle_verified") < count
    assert db.count("profiles WHERE NOT handle_verified") == 0

    db.sql("SET skywatch_rate_limit = '1000/s'")
    db.sql("CALL skywatch_hydrate()")
    assert dict(db.rows("SELECT handle, did FROM profiles WHERE handle_verified")) == dids

"""HTTPS_PROXY and NO_PROXY, with the address guard on."""

import pytest

from support.documents import document
from support.internet import PRIVATE, PROXY
from support.media import hydrate
from support.paths import DUCKDB_VERSIONS
from support.pictures import png
from support.simnet import images

SITES = ("plc.refnet", "labeler.refnet", "pds.hosting.refnet", "author.refnet")

pytestmark = pytest.mark.parametrize("version", DUCKDB_VERSIONS[-1:])


@pytest.mark.parametrize(
    ("no_proxy", "direct"), [(None, ()), ("labeler.refnet, .hosting.refnet", ("labeler.refnet", "pds.hosting.refnet"))]
)
def test_requests_and_streams_use_the_proxy_unless_exempt(public_shell, internet, net, no_proxy, direct):
    labeler, did = net.labeler(), net.account()
    net.set_account(did, document=document(did, "author.refnet", internet.host("pds.hosting.refnet", net.pds)))
    internet.handle_by_https("author.refnet", did)
    labeler.label(did)
    labeler.label(net.post(did, "by proxy", embed=images(net.blob(did, png(1)))))
    db = public_shell(HTTPS_PROXY=PROXY, NO_PROXY=no_proxy)

    db.capture(internet.host("labeler.refnet", labeler.service).replace("https", "wss"))

    assert db.rows("SELECT text, state, handle_verified FROM posts, blobs, profiles") == [("by proxy", "hashed", True)]
    assert {name: internet.routes_to(name) for name in SITES} == {
        name: {"direct" if name in direct else "proxy"} for name in SITES
    }


def test_a_strangers_name_with_a_private_address_is_never_sent_to_the_proxy(public_shell, internet, net):
    pds, private_pds = internet.host("pds.refnet", net.pds), internet.host("pds.intranet.refnet", net.pds, PRIVATE)
    hosted, named, redirected = (net.account() for _ in range(3))
    net.set_account(hosted, document=document(hosted, "hosted.refnet", private_pds))
    net.set_account(named, document=document(named, "wiki.intranet.refnet", pds))
    internet.handle_by_https("wiki.intranet.refnet", named, PRIVATE)
    net.set_account(redirected, document=document(redirected, "redirected.refnet", pds))
    net.fault(net.pds, redirected, status=302, headers={"location": f"{private_pds}/"})
    db = public_shell(HTTPS_PROXY=PROXY)

    assert [hydrate(db, did)[0] for did in (hosted, named, redirected)] == ["refused", "ok", "refused"]

    assert db.rows("SELECT did, handle_verified FROM profiles") == [(named, False)]
    assert [target for target in internet.tunnels if "intranet" in target or PRIVATE in target] == []
    assert {visit[:2] for visit in internet.visits} == {("plc.refnet", "proxy"), ("pds.refnet", "proxy")}

"""The optional login."""

import pytest

from support.duck import eventually, quote
from support.pictures import png
from support.simnet import images


@pytest.fixture
def login(net):
    net.account(handle="me.test", password="right-password")
    return {"BSKY_HANDLE": "me.test", "BSKY_PASSWORD": "right-password", "SKYWATCH_APPVIEW": "none"}


def label_posts(net, labeler, count, **traits):
    author = net.account(**traits)
    labeler.labels([{**net.post(author, str(number)), "val": "spam"} for number in range(count)], one_frame=True)


def sessions(net):
    return len(net.requests("createSession")), len(net.requests("refreshSession"))


def test_one_login_serves_every_call(shell, net, labeler, login):
    db = shell(**login)
    for _ in range(2):
        label_posts(net, labeler, 10)
        db.capture(labeler)
    db.sql(f"CALL skywatch_hydrate('{net.post(net.account())['uri']}')")

    assert sessions(net) == (1, 0)
    tokens = [request["token"] for request in net.requests("app.bsky.feed.post")]
    assert len(tokens) == db.count("posts") == 21
    assert [token[:7] for token in set(tokens)] == ["access."]


def test_an_expired_token_is_refreshed_once_for_all_requests(shell, net, labeler, login):
    db = shell(**login)
    db.start(labeler)
    for round_number in (1, 2):
        net.expire_tokens()
        label_posts(net, labeler, 20)

        eventually(lambda due=20 * round_number: db.count("posts") == due)
        assert sessions(net) == (1, round_number)


def test_a_revoked_session_leads_to_a_new_login(shell, net, labeler, login):
    db = shell(**login)
    db.capture(labeler)
    net.expire_tokens()
    net.fault(net.pds, "refreshSession", status=400, body={"error": "ExpiredToken"})
    label_posts(net, labeler, 5)

    db.capture(labeler)

    assert (db.count("posts"), sessions(net)) == (5, (2, 1))


def test_the_token_goes_to_its_own_pds_alone(shell, net, labeler, login):
    elsewhere = net.add_pds()
    for author in (net.account(), net.account(pds=elsewhere), net.account(web=True, pds=elsewhere)):
        labeler.label(net.post(author, appview="hidden", embed=images(net.blob(author, png(author)))))
        labeler.label(author)
    db = shell(**login | {"SKYWATCH_APPVIEW": net.appview})

    db.capture(labeler)

    assert (db.count("profiles"), db.count("blobs WHERE phash NOTNULL")) == (3, 3)
    assert {request["service"] for request in net.requests() if request["token"]} == {net.pds}


def test_the_token_does_not_follow_a_redirect_to_another_host(shell, net, labeler, login):
    elsewhere, author = net.add_pds(), net.account()
    labeler.label(net.post(author, embed=images(net.blob(author, png(1)))))
    net.fault(net.pds, "getBlob", status=302, headers={"location": f"{elsewhere}/moved"})

    shell(**login).capture(labeler)

    assert net.requests("getBlob")[0]["token"].startswith("access.")
    assert {request["token"] for request in net.requests("/moved", elsewhere)} == {None}


def test_the_password_does_not_follow_a_redirect(shell, net, labeler, login):
    elsewhere = net.add_pds()
    location = f"{elsewhere}/xrpc/com.atproto.server.createSession"
    net.fault(net.pds, "createSession", status=307, headers={"location": location})

    shell(**login).capture(labeler)

    assert [request["service"] for request in net.requests("createSession")] == [net.pds]


def test_a_wrong_password_is_a_clear_error_and_is_tried_once(shell, net, labeler, login):
    db = shell(**login | {"BSKY_PASSWORD": "wrong-password"})

    error = db.error(f"CALL skywatch_capture({quote(labeler.url)})")

    assert [part for part in ("me.test", "Invalid identifier or password", "BSKY_PASSWORD") if part not in error] == []
    assert "wrong-password" not in db.stderr.read_text()
    assert sessions(net) == (1, 0)


def test_half_a_login_is_an_error(shell, labeler):
    error = shell(BSKY_HANDLE="me.test").error(f"CALL skywatch_capture({quote(labeler.url)})")
    assert "BSKY_HANDLE is set but BSKY_PASSWORD is not" in error


def test_public_content_is_fetched_while_the_login_is_out_of_order(shell, net, labeler, login):
    net.fault(net.pds, "createSession", status=502)
    label_posts(net, labeler, 20)
    db = shell(**login)

    db.capture(labeler)

    assert (db.count("posts"), sessions(net)) == (20, (1, 0))
    assert ["without a login" in line["message"] for line in db.log() if line["level"] == "warn"] == [True]

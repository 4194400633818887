"""Keeping within what a host allows."""

import time

import pytest

from support.duck import eventually
from support.media import hydrate, picture_post
from support.pictures import png


def test_a_host_that_states_its_budget_sees_no_429(db, net, labeler):
    net.set_service(net.pds, rate_limit=(40, 1))
    labeler.bulk(90, authors=5, hidden_one_in=1)
    for number in range(15):
        labeler.label(picture_post(net, png(number))[0])

    db.capture(labeler)

    assert (db.count("posts"), db.count("blobs WHERE phash IS NOT NULL")) == (105, 15)
    assert "429" not in net.counts()


def test_a_stated_budget_replaces_the_configured_one(shell, net, labeler):
    net.set_service(net.pds, rate_limit=(1000, 300))
    labeler.bulk(50, authors=5)
    db = shell(SKYWATCH_RATE_LIMIT="5/1h", SKYWATCH_APPVIEW="none")

    db.start(labeler)

    eventually(lambda: db.count("posts") == 50)


def test_the_budget_for_repositories_is_not_that_for_other_requests(db, net):
    did = net.account()
    picture_post(net, png(1), did)
    spent = {"ratelimit-limit": "6000", "ratelimit-remaining": "0", "ratelimit-reset": str(int(time.time()) + 3000)}
    net.fault(net.pds, "getRepo?", headers=spent)

    db.sql(f"CALL skywatch_backfill('{did}')")

    assert db.column("SELECT state FROM blobs") == ["hashed"]


def test_the_configured_budget_is_spent_in_a_burst_and_per_host(shell, net, labeler):
    hosts = [net.add_pds(), net.add_pds()]
    labeler.bulk(60, authors=2, hosts=hosts)
    db = shell(SKYWATCH_RATE_LIMIT="10/1h", SKYWATCH_APPVIEW="none")

    db.start(labeler)

    eventually(lambda: db.count("posts") >= 20)
    db.sql("CALL skywatch_stop()")
    assert [len(net.requests(service=host)) for host in hosts] == [10, 10]
    assert db.count("hydration WHERE state = 'pending'") == 40


def test_the_configured_budget_comes_back_with_time(shell, net, labeler):
    labeler.bulk(25, authors=2)
    db = shell(SKYWATCH_RATE_LIMIT="10/s", SKYWATCH_APPVIEW="none")

    db.capture(labeler)

    times = sorted(request["at"] for request in net.requests("feed.post", net.pds))
    assert (db.count("posts"), len(times)) == (25, 25)
    # Two windows, less whatever held up the first requests on their way.
    assert times[-1] - times[0] > 1


@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_is_obeyed(db, net, labeler, status):
    labeler.label(net.post(net.account(), rkey="limited", appview="hidden"))
    net.fault(net.pds, "limited", status=status, headers={"retry-after": "2"}, times=1)

    db.start(labeler)

    eventually(lambda: db.count("posts"))
    first, second = (request["at"] for request in net.requests("limited", net.pds))
    assert second - first >= 2


def test_a_long_retry_after_silences_that_host_only_and_holds_no_call(db, net):
    host = net.add_pds()
    net.fault(host, status=429, headers={"retry-after": "3600"})
    author = net.account(pds=host)

    outcomes = [hydrate(db, net.post(did, appview="hidden")) for did in (author, author, net.account())]

    assert [state for state, _ in outcomes] == ["failed", "failed", "ok"]
    assert "limits requests until" in outcomes[0][1]
    assert len(net.requests(service=host)) == 1
    assert db.count("hydration WHERE retry_at > attempted_at + INTERVAL '55 minutes'") == 2


def test_nonsense_in_the_headers_stops_nothing(db, net):
    author = net.account()
    for nonsense in ("-1", "NaN", "1e999", "soon", ""):
        headers = dict.fromkeys(["ratelimit-limit", "ratelimit-remaining", "ratelimit-reset", "retry-after"], nonsense)
        net.fault(net.pds, headers=headers, times=1)

        assert hydrate(db, net.post(author, appview="hidden")) == ("ok", None)


def test_repositories_spend_the_budget_of_their_host(db, net):
    accounts = [net.account() for _ in range(6)]
    net.set_service(net.pds, rate_limit=(3, 1))

    for did in accounts:
        db.sql(f"CALL skywatch_backfill('{did}')")

    assert (db.count("profiles"), "429" in net.counts()) == (6, False)


def test_a_429_with_no_headers_is_waited_out_for_twice_as_long_each_time(shell, net, labeler):
    db, host = shell(SKYWATCH_APPVIEW="none"), net.add_pds()
    labeler.bulk(30, authors=3, hosts=[host])
    net.set_service(host, latency_ms=200)
    net.fault(host, status=429, times=5)

    db.capture(labeler)

    # Four requests go out before the host has answered any, and then one at a time until it takes one.
    times = [request["at"] for request in net.requests(service=host)]
    assert times[4] - times[3] >= 2 and times[5] - times[4] >= 4
    assert db.rows("SELECT state, attempts, count(*) FROM hydration GROUP BY ALL") == [("ok", 1, 30)]


def test_slow_handles_hold_up_no_profile(db, net, labeler):
    accounts = [net.account() for _ in range(300)]
    labeler.labels([{"uri": did, "val": "spam"} for did in accounts])
    net.fault(match="resolveHandle", delay_ms=15_000)

    db.start(labeler)

    eventually(lambda: db.count("profiles WHERE handle IS NOT NULL AND handle_verified IS NULL") == 300)
    net.clear_faults()
    db.sql("CALL skywatch_stop()")
    db.capture(labeler)
    assert db.count("profiles WHERE handle_verified") == 300


def test_the_user_agent_names_the_contact(shell, net, labeler):
    labeler.label(net.post(net.account(), appview="hidden"))

    shell(SKYWATCH_CONTACT="mailto:ops@example.test").capture(labeler)

    [agent] = {request["agent"] for request in net.requests()}
    assert agent.startswith("skywatch/") and agent.endswith(" (mailto:ops@example.test)")
    assert "SKYWATCH_CONTACT" in shell(SKYWATCH_CONTACT="a\r\nx: y", database=":memory:").error(
        "CALL skywatch_hydrate()"
    )

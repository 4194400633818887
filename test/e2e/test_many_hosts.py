"""Content on many slow hosts, with few descriptors to reach it."""

import resource
import threading

import psutil
import pytest

from support.duck import eventually
from support.media import hydrate


def limited_to(descriptors):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))}


def slow_hosts(net, count):
    hosts = [net.add_pds() for _ in range(count)]
    for host in hosts:
        net.set_service(host, latency_ms=300)
    return hosts


def most_descriptors_during(db, work):
    process, counts, done = psutil.Process(db.process.pid), [], threading.Event()

    def count():
        while not done.wait(0.02):
            counts.append(process.num_fds())

    counter = threading.Thread(target=count)
    counter.start()
    try:
        work()
    finally:
        done.set()
        counter.join()
    return max(counts)


def test_three_hundred_slow_hosts_fit_into_256_descriptors(shell, net, labeler):
    labeler.bulk(1200, authors=600, hosts=slow_hosts(net, 300), hidden_one_in=1, signature="none")
    db = shell(**limited_to(256))

    most = most_descriptors_during(db, lambda: db.capture(labeler))

    assert db.rows("SELECT state, attempts, count(*) FROM hydration GROUP BY ALL") == [("ok", 1, 1200)]
    assert most < 200


def test_a_host_that_never_answers_leaves_sockets_for_the_others(shell, net, labeler):
    silent = [net.add_pds() for _ in range(8)]
    for host in silent:
        net.fault(host, delay_ms=100_000)
    labeler.bulk(400, authors=40, hosts=silent, hidden_one_in=1, signature="none")
    db = shell(SKYWATCH_REQUEST_TIMEOUT="90s", **limited_to(128))
    db.start(labeler)
    eventually(lambda: all(net.requests(service=host) for host in silent))

    assert hydrate(db, net.post(net.account(), appview="hidden")) == ("ok", None)


@pytest.mark.both_versions
def test_running_out_of_descriptors_counts_against_no_subject(python, net, labeler):
    labeler.bulk(40, authors=20, hosts=slow_hosts(net, 20), hidden_one_in=1, signature="none")

    printed = python(f"""
        import os, resource, time
        db = connect()
        db.execute("CALL skywatch_capture('{labeler.url}', hydrate := false, until_idle := INTERVAL 100 MILLISECONDS)")
        db.execute("SET skywatch_rate_limit = '1/s'; CALL skywatch_capture('{labeler.url}')")
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
        for _ in range(300):
            if error := db.execute("SELECT last_error FROM skywatch_status()").fetchone()[0]:
                break
            time.sleep(0.1)
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
        for _ in range(300):
            if not db.execute("FROM hydration WHERE state = 'pending'").fetchall():
                break
            time.sleep(0.1)
        print(error, db.execute("SELECT state, attempts, count(*) FROM hydration GROUP BY ALL").fetchall())
    """)

    assert "Too many open files" in printed
    assert printed.endswith("[('ok', 1, 40)]\n")

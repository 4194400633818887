"""Ozone's live stream skips labels when its writers overlap. A capture must not."""

import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from support.duck import eventually, quote

WRITERS = 8
LABELS_EACH = 50


@contextmanager
def plain_subscriber(url):
    """Gathers the bytes of the live stream. Label values can be found in them without decoding."""
    address, received = urlsplit(url), bytearray()
    with socket.create_connection((address.hostname, address.port)) as stream:

        def read():
            while more := stream.recv(1 << 16):
                received.extend(more)

        stream.sendall(
            f"GET /xrpc/com.atproto.label.subscribeLabels HTTP/1.1\r\nHost: {address.netloc}\r\n"
            "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
            f"Sec-WebSocket-Key: {'A' * 22}==\r\n\r\n".encode()
        )
        reader = threading.Thread(target=read)
        reader.start()
        try:
            eventually(lambda: received.startswith(b"HTTP/1.1 101"))
            yield received
        finally:
            stream.shutdown(socket.SHUT_RDWR)
            reader.join()


def write_at_once(reference, prefix):
    """Each writer labels a post of its own, so that no lock on the subject puts them in line."""
    posts = [record for record in reference.labeled_records().values() if record["state"] == "ok"][:WRITERS]
    values = [[f"{prefix}-{writer}-{number:02}" for number in range(LABELS_EACH)] for writer in range(WRITERS)]
    with ThreadPoolExecutor(WRITERS) as writers:
        list(writers.map(lambda post, own: [reference.label(post, value) for value in own], posts, values))
    return sorted(value for own in values for value in own)


@pytest.mark.parametrize("mode", ["waiting", "background"])
def test_no_label_is_missed_under_overlapping_writers(shell, reference, version, mode, capsys):
    db, prefix = shell(), f"{mode}-{version[0]}"
    stored = f"SELECT val FROM labels WHERE val LIKE '{prefix}-%' AND sig_status = 'valid' ORDER BY val"
    if mode == "waiting":
        db.send(f"CALL skywatch_capture({quote(reference.ozone)}, until_idle := INTERVAL '5 seconds')")
        eventually(db.log)
    else:
        db.start(reference.ozone)
        eventually(lambda: db.status()["state"] == "live")

    with plain_subscriber(reference.ozone) as received:
        written = write_at_once(reference, prefix)
        if mode == "waiting":
            db.result()
        else:
            eventually(lambda: len(db.column(stored)) >= len(written), seconds=120)

    assert db.column(stored) == written
    seen = set(re.findall(rf"{prefix}-\d-\d\d".encode(), bytes(received)))
    with capsys.disabled():
        print(f" of {len(written)} labels, a plain live subscriber missed {len(written) - len(seen)}, skywatch 0")

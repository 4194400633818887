"""fill_skyware.py DATABASE DID PRIVATE_KEY_HEX: signs the JSON list of labels on stdin into a labeler's database.

The labeler's own signing would take minutes for a large backlog. Prints the public key, as a Multikey.
"""

import json
import sqlite3
import sys
from contextlib import closing
from datetime import datetime, timedelta

import coincurve
import libipld

FIRST_LABELED_AT = datetime(2025, 1, 1)
K256_CODEC = b"\xe7\x01"
INSERT = "INSERT INTO labels (src, uri, cid, val, neg, cts, sig) VALUES (:src, :uri, :cid, :val, :neg, :cts, :sig)"


def row(label, number, did, key):
    cts = (FIRST_LABELED_AT + timedelta(seconds=number)).isoformat(timespec="milliseconds") + "Z"
    signed = label | {"src": did, "cts": cts, "neg": False, "ver": 1}
    return {"cid": None, **signed, "sig": key.sign_recoverable(libipld.encode_dag_cbor(signed))[:64]}


def main(path, did, secret):
    key = coincurve.PrivateKey.from_hex(secret)
    with closing(sqlite3.connect(path)) as database, database:
        database.executemany(
            INSERT, (row(label, number, did, key) for number, label in enumerate(json.load(sys.stdin)))
        )
    print(libipld.encode_multibase("z", K256_CODEC + key.public_key.format()))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Runs arroba, the PDS of bridged accounts, with its storage in memory. support/arroba.py sends the commands."""

import base64
import json
import logging
import sys
import threading
from types import SimpleNamespace

import dag_json
import flask
from arroba import server, util, xrpc_repo, xrpc_sync  # noqa: F401 (importing xrpc_repo registers its methods)
from arroba.did import encode_did_key
from arroba.repo import Repo, Write
from arroba.storage import Action, MemoryStorage
from lexrpc.flask_server import init_flask
from multiformats import CID, multihash
from werkzeug.serving import make_server

server.storage = storage = MemoryStorage()
app = flask.Flask(__name__)
init_flask(server.server, app)
originals, original_urls, requests = {}, {}, []


class RemoteBlobs:
    """Stands in for the Google Datastore table in which getBlob looks up where to redirect to."""

    cid, updated = None, 0

    @staticmethod
    def query(_):
        url = original_urls.get(flask.request.args["cid"])
        found = [SimpleNamespace(url=url, status=None, maybe_fetch=lambda **_: None)] if url else []
        return SimpleNamespace(order=lambda _: found)


xrpc_sync.AtpRemoteBlob = RemoteBlobs


@app.before_request
def note_request():
    requests.append(flask.request.full_path)


@app.get("/originals/<cid>")
def original(cid):
    """Plays the site that a bridged picture came from."""
    return originals[cid], {"content-type": "image/png"}


def add_account(did, handle):
    """Returns the public key that signs its commits."""
    key = util.new_key()
    Repo.create(storage, did, handle=handle, signing_key=key)
    return encode_did_key(key.public_key()).removeprefix("did:key:")


def deactivate(did):
    storage.deactivate_repo(storage.load_repo(did))


def add_records(did, collection, values, rkey):
    records = dag_json.decode(values, dialect="atproto")
    writes = [Write(Action.CREATE, collection, rkey or util.next_tid(), record) for record in records]
    operations = storage.commit(storage.load_repo(did), writes).commit.ops
    return [{"uri": f"at://{did}/{each.path}", "cid": each.cid.encode("base32")} for each in operations]


def delete_record(uri):
    did, collection, rkey = util.parse_at_uri(uri)
    storage.commit(storage.load_repo(did), [Write(Action.DELETE, collection, rkey)])


def add_blob(content, site):
    content = base64.b64decode(content)
    cid = CID("base32", 1, "raw", multihash.digest(content, "sha2-256")).encode()
    originals[cid], original_urls[cid] = content, f"{site}/originals/{cid}"
    return {"$type": "blob", "ref": {"$link": cid}, "mimeType": "image/png", "size": len(content)}


def delete_blob(cid):
    del original_urls[cid]


def list_requests():
    return requests


def main():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    listening = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=listening.serve_forever, daemon=True).start()
    print(json.dumps(f"http://127.0.0.1:{listening.server_port}"), flush=True)
    commands = (add_account, deactivate, add_records, delete_record, add_blob, delete_blob, list_requests)
    by_name = {command.__name__: command for command in commands}
    for name, arguments in map(json.loads, sys.stdin):
        print(json.dumps(by_name[name](**arguments)), flush=True)


if __name__ == "__main__":
    main()

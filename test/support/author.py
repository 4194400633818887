"""A new account on the reference network's PDS, for a test that writes."""

import base64
import json
import secrets
import urllib.request
from datetime import UTC, datetime

from support.refnet import fetch
from support.simnet import POST


class Author:
    def __init__(self, reference):
        self.reference, self.authorization = reference, {}
        name = f"watched{secrets.token_hex(4)}"
        account = {"handle": f"{name}.test", "password": secrets.token_hex(12), "email": f"{name}@refnet.test"}
        session = self.ask("server.createAccount", account)
        self.did, self.handle, self.password = session["did"], session["handle"], account["password"]
        self.authorization = {"authorization": f"Bearer {session['accessJwt']}"}

    def ask(self, method, body, **headers):
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"content-type": "application/json"} | self.authorization | headers
        url = f"{self.reference.pds}/xrpc/com.atproto.{method}"
        return json.loads(fetch(urllib.request.Request(url, content, headers)) or "{}")

    def put(self, collection, rkey, **fields):
        record = {"$type": collection, "createdAt": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), **fields}
        where = {"repo": self.did, "collection": collection} | ({"rkey": rkey} if rkey else {})
        answer = self.ask("repo.putRecord" if rkey else "repo.createRecord", where | {"record": record})
        return {"uri": answer["uri"], "cid": answer["cid"]}

    def post(self, text, replacing=None, **fields):
        return self.put(POST, replacing and rkey_of(replacing), text=text, **fields)

    def delete(self, post):
        self.ask("repo.deleteRecord", {"repo": self.did, "collection": POST, "rkey": rkey_of(post)})

    def be_deleted(self):
        login = base64.b64encode(f"admin:{self.reference.admin_password}".encode()).decode()
        self.ask("admin.deleteAccount", {"did": self.did}, authorization=f"Basic {login}")

    def rows(self, db, columns, table):
        return db.rows(f"SELECT {columns} FROM {table} WHERE did = '{self.did}' ORDER BY ALL")


def rkey_of(record):
    return record["uri"].rpartition("/")[2]

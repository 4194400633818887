"""A real arroba on loopback."""

import base64
import secrets

from support.media import cid_of
from support.peer import KIT, Peer, installed
from support.simnet import POST, PROFILE


class Arroba(Peer):
    def __init__(self, folder):
        super().__init__([installed("python/bin/python"), KIT / "serve_arroba.py"], folder)

    def account(self, net):
        """Returns the DID, which the simulated PLC says is hosted here."""
        handle = f"bridged{secrets.token_hex(4)}.test"
        did = net.account(handle=handle, pds=self.url)
        key = self.command("add_account", did=did, handle=handle)
        document = {
            "id": did,
            "alsoKnownAs": [f"at://{handle}"],
            "verificationMethod": [{"id": f"{did}#atproto", "type": "Multikey", "publicKeyMultibase": key}],
            "service": [{"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": self.url}],
        }
        net.set_account(did, document=document)
        return did

    def deactivate(self, did):
        self.command("deactivate", did=did)

    def records(self, did, collection, values, rkey=None):
        """One commit. Returns {uri, cid} for each. Without `rkey`, each gets a TID above all earlier ones."""
        typed = [{"$type": collection, **value} for value in values]
        return self.command("add_records", did=did, collection=collection, values=typed, rkey=rkey)

    def posts(self, did, texts, **fields):
        return self.records(
            did, POST, [{"text": text, "createdAt": "2025-10-01T12:00:00Z", **fields} for text in texts]
        )

    def post(self, did, text, **fields):
        return self.posts(did, [text], **fields)[0]

    def profile(self, did, **fields):
        return self.records(did, PROFILE, [fields], "self")[0]

    def delete(self, record):
        self.command("delete_record", uri=record["uri"])

    def blob(self, png, site=None):
        """Returns the reference to put in a record. getBlob redirects to `site`, which must lead to this server."""
        return self.command("add_blob", content=base64.b64encode(png).decode(), site=site or self.url)

    def delete_blob(self, blob):
        self.command("delete_blob", cid=cid_of(blob))

    def requests(self, *matches):
        return [target for target in self.command("list_requests") if all(match in target for match in matches)]

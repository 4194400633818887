"""A real @skyware/labeler on loopback."""

import json
import secrets
import shutil
import subprocess

from support.documents import document
from support.peer import KIT, Peer, installed


def labels_on_made_up_posts(count):
    cid = "bafyreihak2geyysqwylaivcdqxnt7papmbmjpljxdvwdxmqwedipjjhspy"
    for number in range(count):
        yield {"uri": f"at://did:plc:{'a' * 24}/app.bsky.feed.post/{number:013}", "cid": cid, "val": "spam"}


class Skyware(Peer):
    """Its DID is an account of the simulated network. `backlog` holds the uri, cid and val of its earlier labels."""

    def __init__(self, net, folder, backlog=()):
        self.handle, secret = f"skyware{secrets.token_hex(4)}.test", secrets.token_hex(32)
        self.did = net.account(handle=self.handle)
        self.secret = secret
        folder.mkdir()
        # Node looks for packages beside the script.
        for script in ("skyware.mjs", "loopback.mjs"):
            shutil.copy(KIT / script, folder)
        (folder / "node_modules").symlink_to(installed("node_modules"))
        super().__init__([installed("node"), "skyware.mjs", "labels.db", self.did, secret], folder)

        fill = [installed("python/bin/python"), KIT / "fill_skyware.py", "labels.db", self.did, secret]
        self.key = subprocess.check_output(fill, cwd=folder, input=json.dumps(list(backlog)), text=True).strip()
        net.set_account(self.did, document=document(self.did, self.handle, net.pds, self.url, self.key))

    def label(self, uri, val, **fields):
        """Has the labeler itself sign, store and send a label. Returns its seq."""
        return self.command("label", uri=uri, val=val, **fields)

    def connections(self):
        """How many it has accepted so far, streams or not."""
        return self.command("connections")

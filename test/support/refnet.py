"""The network that test/refnet/serve.sh starts."""

import base64
import json
import subprocess
import urllib.parse
import urllib.request
from contextlib import contextmanager

from support.paths import ROOT


def fetch(request, seconds=60):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=seconds) as answer:
        return answer.read()


@contextmanager
def reference_services(folder):
    command = [ROOT / "test/refnet/serve.sh", folder / "network.json"]
    with (
        (folder / "stderr").open("w") as stderr,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr) as services,
    ):
        try:
            assert b"READY\n" in services.stdout, (folder / "stderr").read_text()
            yield Reference(json.loads((folder / "network.json").read_text()))
        finally:
            services.terminate()


class Reference:
    """Accounts, records and blobs go by their names in scenario.mjs."""

    def __init__(self, about):
        urls, truth = about["urls"], about["truth"]
        self.plc, self.pds, self.appview, self.ozone = (urls[name] for name in ("plc", "pds", "appview", "ozone"))
        self.control = urls["control"]
        self.accounts, self.records, self.blobs = (truth[name] for name in ("accounts", "records", "blobs"))
        self.labels = truth["labelsInReplay"]
        self.labeler, self.moderator = self.accounts["labeler"], self.accounts["moddy"]
        self.admin_password = about["credentials"]["adminPassword"]

    def settings(self):
        """Points every setting that would name a public host at this network."""
        return {
            "PLC_ENDPOINT": self.plc,
            "PDS": self.pds,
            "SKYWATCH_RELAY": self.pds,
            "SKYWATCH_APPVIEW": self.appview,
            "SKYWATCH_HANDLE_RESOLVER": self.pds,
            "HF_ENDPOINT": self.pds,
            "AWS_ENDPOINT_URL": self.pds,
            "AWS_ACCESS_KEY_ID": "synthetic-key-id",
            "AWS_SECRET_ACCESS_KEY": "synthetic-key",
            # The labeler's DID document names a plain-HTTP host on loopback.
            "SKYWATCH_ALLOW_PRIVATE_HOSTS": "true",
        }

    def admin_settings(self):
        """The product's settings for going to Ozone directly."""
        return {"SKYWATCH_OZONE_URL": self.ozone, "SKYWATCH_OZONE_ADMIN_PASSWORD": self.admin_password}

    def login_settings(self, account, password):
        """Those for going through the account's PDS."""
        return {"SKYWATCH_OZONE_DID": self.labeler["did"], "BSKY_HANDLE": account["handle"], "BSKY_PASSWORD": password}

    def labeled_records(self):
        return {label["subject"]: self.records[label["subject"]] for label in self.labels if "cid" in label}

    def download(self, blob):
        query = urllib.parse.urlencode({"did": blob["did"], "cid": blob["cid"]})
        return fetch(f"{self.pds}/xrpc/com.atproto.sync.getBlob?{query}")

    def label(self, record, val):
        self.emit(record, "modEventLabel", createLabelVals=[val], negateLabelVals=[])

    def emit(self, about, kind, **fields):
        """An event of the moderator's on an account or a record. Returns it as Ozone shows it."""
        if "uri" in about:
            subject = {"$type": "com.atproto.repo.strongRef", "uri": about["uri"], "cid": about["cid"]}
        else:
            subject = {"$type": "com.atproto.admin.defs#repoRef", "did": about["did"]}
        event = {"$type": f"tools.ozone.moderation.defs#{kind}", **fields}
        return self.ask_ozone("emitEvent", {"subject": subject, "event": event, "createdBy": self.moderator["did"]})

    def ask_ozone(self, method, body=None, **query):
        login = base64.b64encode(f"admin:{self.admin_password}".encode()).decode()
        headers = {"content-type": "application/json", "authorization": f"Basic {login}"}
        url = f"{self.ozone}/xrpc/tools.ozone.moderation.{method}?{urllib.parse.urlencode(query)}"
        return json.loads(fetch(urllib.request.Request(url, body and json.dumps(body).encode(), headers)))

    def labels_of(self, subject):
        method, name = ("getRecord", "uri") if subject.startswith("at://") else ("getRepo", "did")
        return sorted(label["val"] for label in self.ask_ozone(method, **{name: subject})["labels"])

    def every(self, method, field, **query):
        """The items on all pages of one of Ozone's queries."""
        items = []
        while (page := self.ask_ozone(method, limit=100, **query))[field]:
            items += page[field]
            query["cursor"] = page["cursor"]
        return items

    def moderate_at_random(self, seed, events):
        query = urllib.parse.urlencode({"seed": seed, "events": events})
        return json.loads(fetch(f"{self.control}/moderate-at-random?{query}", seconds=600))

    def retire(self, did):
        """Ends the DID at the PLC, with a tombstone."""
        fetch(f"{self.control}/retire?did={did}")

    def emailed_token(self, did):
        """The token for a PLC operation that the PDS has last sent."""
        return json.loads(fetch(f"{self.control}/emailed-token?did={did}"))

    def read_labeler(self, did):
        """Its labels, as the reference libraries get and verify them."""
        return json.loads(fetch(f"{self.control}/read-labeler?did={did}"))

    def refresh_stats(self):
        """Ozone itself recounts only every half hour."""
        fetch(f"{self.control}/refresh-stats")

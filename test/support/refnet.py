"""What test/refnet/serve.sh says about the network that it has started."""

import base64
import json
import urllib.parse
import urllib.request


def fetch(request):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
        return answer.read()


class Reference:
    """Accounts, records and blobs go by their names in scenario.mjs."""

    def __init__(self, about):
        urls, truth = about["urls"], about["truth"]
        self.plc, self.pds, self.appview, self.ozone = (urls[name] for name in ("plc", "pds", "appview", "ozone"))
        self.accounts, self.records, self.blobs = (truth[name] for name in ("accounts", "records", "blobs"))
        self.labels = truth["labelsInReplay"]
        self.labeler, self.moderator = self.accounts["labeler"], self.accounts["moddy"]
        self.admin_password = about["credentials"]["adminPassword"]

    def settings(self):
        """Points every setting that would name a public host at this network."""
        return {
            "PLC_ENDPOINT": self.plc,
            "PDS": self.pds,
            "SKYWATCH_APPVIEW": self.appview,
            "SKYWATCH_HANDLE_RESOLVER": self.pds,
            "AWS_ENDPOINT_URL": self.pds,
            "AWS_ACCESS_KEY_ID": "synthetic-key-id",
            "AWS_SECRET_ACCESS_KEY": "synthetic-key",
            # The labeler's DID document names a plain-HTTP host on loopback.
            "SKYWATCH_ALLOW_PRIVATE_HOSTS": "true",
        }

    def labeled_records(self):
        return {label["subject"]: self.records[label["subject"]] for label in self.labels if "cid" in label}

    def download(self, blob):
        query = urllib.parse.urlencode({"did": blob["did"], "cid": blob["cid"]})
        return fetch(f"{self.pds}/xrpc/com.atproto.sync.getBlob?{query}")

    def label(self, record, val):
        event = {
            "subject": {"$type": "com.atproto.repo.strongRef", "uri": record["uri"], "cid": record["cid"]},
            "event": {
                "$type": "tools.ozone.moderation.defs#modEventLabel",
                "createLabelVals": [val],
                "negateLabelVals": [],
            },
            "createdBy": self.moderator["did"],
        }
        login = base64.b64encode(f"admin:{self.admin_password}".encode()).decode()
        headers = {"content-type": "application/json", "authorization": f"Basic {login}"}
        url = f"{self.ozone}/xrpc/tools.ozone.moderation.emitEvent"
        fetch(urllib.request.Request(url, json.dumps(event).encode(), headers))

"""Starts and scripts the simulated network in test/simnet.

Its firehose, repositories, Ozone and webhooks have their own drivers: firehose.py, repos.py, ozone.py and webhook.py.
Every call here that changes an account or a record takes `event`, which firehose.py describes.
"""

import base64
import json
import subprocess
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

from support.paths import SIMNET

Json = dict[str, Any]
POST = "app.bsky.feed.post"
PROFILE = "app.bsky.actor.profile"


def images(*blobs: Json, alt: str = "") -> Json:
    return {"$type": "app.bsky.embed.images", "images": [{"image": blob, "alt": alt} for blob in blobs]}


def facet(kind: str, start: int, end: int, **feature: Any) -> Json:
    """A "mention", "link" or "tag" on those bytes of a post's text."""
    features = [{"$type": f"app.bsky.richtext.facet#{kind}", **feature}]
    return {"index": {"byteStart": start, "byteEnd": end}, "features": features}


def self_labels(*values: str) -> Json:
    """For a record's `labels`: net.profile(did, labels=self_labels("!no-unauthenticated"))"""
    return {"$type": "com.atproto.label.defs#selfLabels", "values": [{"val": value} for value in values]}


def put(collection: str, value: Json, rkey: str | None = None, appview: str = "shown") -> Json:
    """A write for Network.commit, with the arguments of Network.record."""
    text = json.dumps({"$type": collection, **value})
    return {"collection": collection, "rkey": rkey, "json": text, "appview": appview}


class Network:
    """Has a PLC, an AppView and one PDS from the start. A service is named by its URL."""

    # Answers that take no time would hide every race between a fetch and what follows it.
    latency_ms = 10

    def __init__(self) -> None:
        # In a session of its own, so that Ctrl-C at a prompt does not reach it.
        self.process = subprocess.Popen([SIMNET], stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        assert self.process.stdout
        urls: dict[str, str] = json.loads(self.process.stdout.readline())
        self.control, self.plc, self.pds, self.appview = (urls[name] for name in ("control", "plc", "pds", "appview"))
        for service in (self.plc, self.pds, self.appview):
            self.set_service(service, latency_ms=self.latency_ms)

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.communicate()

    def settings(self) -> dict[str, str]:
        """Points every setting that would name a public host at this network."""
        return {
            "PLC_ENDPOINT": self.plc,
            "PDS": self.pds,
            "SKYWATCH_RELAY": self.pds,
            "SKYWATCH_APPVIEW": self.appview,
            "SKYWATCH_HANDLE_RESOLVER": self.appview,
            "SKYWATCH_ALLOW_PRIVATE_HOSTS": "true",
            "HF_ENDPOINT": self.pds,
            "AWS_ENDPOINT_URL": self.pds,
            "AWS_ACCESS_KEY_ID": "synthetic-key-id",
            "AWS_SECRET_ACCESS_KEY": "synthetic-key",
        }

    def command(self, name: str, /, **script: Any) -> Any:
        request = urllib.request.Request(f"{self.control}/{name}", json.dumps(script).encode())
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=900) as answer:
                return json.load(answer)
        except urllib.error.HTTPError as refusal:
            raise ValueError(refusal.read().decode()) from None

    def add_pds(self) -> str:
        """Like arroba, it lists records from the oldest, and says that one is gone by a plain InvalidRequest."""
        url = str(self.command("add_pds"))
        self.set_service(url, latency_ms=self.latency_ms)
        return url

    def set_service(self, url: str, **changes: Any) -> None:
        """down=True, latency_ms=50, rate_limit=(requests, seconds)"""
        self.command("set_service", url=url, **changes)

    def account(self, **traits: Any) -> str:
        """Returns the DID. Takes web=True for a did:web, and all that set_account takes."""
        return str(self.command("add_account", **traits))

    def set_account(self, did: str, **traits: Any) -> None:
        """handle, pds, password, status (active, deactivated, takendown, deleted), document (served instead),
        retired=True (the PLC has a tombstone for it)

        For the AppView's getProfiles: created_at (by default when it was made; None leaves it out), followers (0),
        follows and posts (by default its records are counted), and labels (a list of values).
        For its #atproto key: repo_curve (k256, p256), legacy_key, and repo_key, any text, which picks another key.
        For its writes through the PDS: write_limit=(points, seconds), beyond which they get a 429.
        Its PLC history: registered_at, and operations, each with its verificationMethods and services beside the PDS's.
        After a change of key the commit keeps its old signature, which no longer verifies, until the next write.
        """
        self.command("set_account", did=did, **traits)

    def change_handle(self, did: str, handle: str, event: Json | None = None) -> None:
        """Unlike with set_account, the old handle stops resolving."""
        self.command("change_handle", did=did, handle=handle, event=event)

    def record(
        self,
        did: str,
        collection: str,
        value: Json,
        rkey: str | None = None,
        appview: str = "shown",
        event: Json | None = None,
    ) -> Json:
        """Returns {uri, cid}. The AppView may have it "hidden", or keep the "stale" version before it.
        The usual rkey is a TID above all earlier ones. An rkey in use makes this an update."""
        return dict(self.command("put_record", did=did, event=event, **put(collection, value, rkey, appview)))

    def post(
        self,
        did: str,
        text: str = "",
        rkey: str | None = None,
        appview: str = "shown",
        event: Json | None = None,
        **fields: Any,
    ) -> Json:
        value = {"text": text, "createdAt": "2025-10-01T12:00:00.000Z", **fields}
        return self.record(did, POST, value, rkey, appview, event)

    def profile(self, did: str, event: Json | None = None, **fields: Any) -> Json:
        return self.record(did, PROFILE, fields, "self", event=event)

    def delete(self, record: Json, event: Json | None = None) -> None:
        self.command("delete_record", uri=record["uri"], event=event)

    def commit(self, did: str, *writes: Json, event: Json | None = None) -> list[Json]:
        """One commit with many operations. Each write is a put(...), or a record ({uri}) to delete.
        Returns {uri, cid} for each."""
        return list(self.command("apply_writes", did=did, writes=writes, event=event))

    def blob(self, did: str, content: bytes | Path, mime: str = "image/png") -> Json:
        """Returns the reference to put in a record."""
        source = {"path": str(content)} if isinstance(content, Path) else {"base64": base64.b64encode(content).decode()}
        return dict(self.command("add_blob", did=did, mime=mime, **source))

    def delete_blob(self, did: str, blob: Json) -> None:
        self.command("delete_blob", did=did, cid=blob["ref"]["$link"])

    def labeler(self, **traits: Any) -> "Labeler":
        """flavor (ozone, skyware, bsky-watch), curve (k256, p256), legacy_key, and all that account and set take."""
        return Labeler(self, self.command("add_labeler", **traits))

    def fault(self, service: str | None = None, match: str = "", **script: Any) -> None:
        """Spoils requests whose path and query hold `match`: all of them, or the first `times`.

        delay_ms; status with body; headers; mangle, which spoils the body: "cut", "flip" (its last bit),
        "replace" (old with new), "drip" (five bytes a second) or "endless".

        A request is carried out unless `status` is given without handled=True. To lose only its answer,
        mangle="hang_up" closes the connection without a byte, and delay_after_ms holds the answer back.
        """
        self.command("fault", service=service, match=match, **script)

    def clear_faults(self) -> None:
        self.command("clear_faults")

    def expire_tokens(self) -> None:
        self.command("expire_tokens")

    def requests(self, match: str = "", service: str | None = None) -> list[Json]:
        """The first 100,000, each as {service, target, token, proxy, agent, body, at}."""
        return [one for one in self.command("requests") if match in one["target"] and service in (None, one["service"])]

    def counts(self) -> dict[str, int]:
        """Requests by XRPC method, DID lookups under "did", and rate-limited answers under "429"."""
        return dict(self.command("counts"))

    def clear_requests(self) -> None:
        self.command("clear_requests")


class Stream:
    """What a labeler and a firehose have in common."""

    def __init__(self, network: Network, **address: str) -> None:
        self.network, self.address = network, address

    def command(self, name: str, /, **script: Any) -> Any:
        return self.network.command(name, **self.address, **script)

    def frame(self, raw: bytes | None = None, **script: Any) -> None:
        """Any bytes, or header= and body= as JSON. Also seq, as_text=True, skip_live=True and skip_replay=True."""
        self.command("add_frame", base64=None if raw is None else base64.b64encode(raw).decode(), **script)

    def set(self, **traits: Any) -> None:
        """For later connections: inclusive=True (cursor), replay_per_second, too_slow_after (replayed frames), and
        oldest, the first seq still kept: a cursor that asks for more gets #info OutdatedCursor, then the rest.
        With flavor="relay", a cursor beyond the head gets the live frames instead of FutureCursor.
        A labeler's replay starts after first_page_ms (150), in which it answers pings.
        page_pause_ms pauses a replay after each `page` frames (100). A skyware labeler blocks early in each replay, by
        the size of its backlog or for block_ms. A bsky-watch labeler answers no ping, and sends one each ping_ms."""
        self.command("set_stream", **traits)

    def rebuild(self) -> None:
        """Loses every frame, and starts seq again."""
        self.command("rebuild")

    def drop_connections(self) -> None:
        self.command("drop_connections")

    def freeze_connections(self) -> None:
        """Leaves them open, and never reads or writes again."""
        self.command("freeze_connections")

    def head(self) -> int:
        return int(self.command("stream_state")["head"])

    def connections(self) -> int:
        return int(self.command("stream_state")["connections"])


class Labeler(Stream):
    def __init__(self, network: Network, about: Json) -> None:
        super().__init__(network, labeler=about["did"])
        self.did, self.handle, self.key_hex, self.service = (str(about[key]) for key in ("did", "handle", "key", "url"))
        self.url = self.service.replace("http", "ws") + "/xrpc/com.atproto.label.subscribeLabels"

    def label(self, subject: Json | str, val: str = "spam", **fields: Any) -> Json:
        """Labels a record or a URI, and returns the label as sent. Takes any of a label's fields, and
        signature: "none", "forged", "high_s" or "junk"."""
        target = {"uri": subject} if isinstance(subject, str) else subject
        return self.labels([{**target, "val": val, **fields}])[0]

    def labels(self, labels: list[Any], **frames: Any) -> list[Json]:
        """A frame each, or one_frame=True. Also seq, skip_live=True and skip_replay=True."""
        return list(self.command("add_labels", labels=labels, **frames))

    def bulk(self, count: int, **script: Any) -> None:
        """Labels `count` synthetic posts from the number `first`, dated 2025 unless fresh=True. Also signature.
        A network's first call sets authors (100,000), hosts (PDS URLs) and hidden_one_in (from the AppView)."""
        self.command("add_bulk", count=count, **script)

    def declare(self, policies: Any) -> None:
        """From then on the relay, for which the first PDS stands in, lists this labeler."""
        self.network.record(self.did, "app.bsky.labeler.service", {"policies": policies}, "self")

    def rotate_key(self, curve: str = "k256") -> None:
        self.command("rotate_key", curve=curve)

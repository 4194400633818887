"""Scripts an Ozone on the simulated network.

It serves tools.ozone.moderation.queryEvents, emitEvent, queryStatuses, getRepo, getRecord and getSubjects, and
com.atproto.moderation.createReport. As on the real one:

- queryEvents sorts by (createdAt, id), has cursors "<milliseconds>::<id>", and ends with an empty page and no cursor.
  createdAfter is inclusive and compared as text, so it needs milliseconds and Z.
- getRepo, getRecord and getSubjects show only labels in force. A negation shows only in the events (removedLabels
  finds it, by substring) and on the label stream. A deleted subject keeps its status in getSubjects, but no labels.
- An externalId must be unique for the event's type and the subject's *account*, or DuplicateExternalId follows. No
  answer shows it.
- createReport refuses the admin password. With that, report by emitting a modEventReport.
- A first event on a subject, or a new reason for a report, is followed by a tag event from Ozone's own DID.
- queryStatuses leaves out muted subjects unless asked with includeMuted.

Unlike on the real one, nothing expires but labels and mutes, a takedown adds its label but hides nothing on the PDS or
the AppView, and statuses have no hosting state, age assurance or statistics. A filter that is not simulated gets 501
NotSimulated. The AppView shows this Ozone's labels to a request that names it in atproto-accept-labelers.

A request through a PDS is logged, and meets faults, at that PDS alone. net.fault(match="emitEvent", ...) covers both
ways in.

A subject is a DID, a record ({uri, cid}), or any reference with its $type. A kind of event is its name in
tools.ozone.moderation.defs, such as "modEventLabel", or a whole type with "#".
"""

from typing import Any

from support.simnet import Json, Network

DEFS = "tools.ozone.moderation.defs#"
SPAM = "com.atproto.moderation.defs#reasonSpam"
APPEAL = "com.atproto.moderation.defs#reasonAppeal"

Subject = Json | str


def reference(subject: Subject) -> Json:
    if isinstance(subject, str):
        return {"$type": "com.atproto.admin.defs#repoRef", "did": subject}
    return subject if "$type" in subject else {"$type": "com.atproto.repo.strongRef", **subject}


def type_of(kind: str) -> str:
    return kind if "#" in kind else DEFS + kind


def name_of(subject: Subject) -> str:
    return subject if isinstance(subject, str) else str(subject.get("uri") or subject["did"])


class Ozone:
    """`url` and `did` are the service's, and `labeler` is its label stream, on the same host. `moderator` is the DID of
    a team member, to whom scripted events are credited by default. Takes all that Network.labeler takes."""

    def __init__(self, network: Network, admin_password: str = "synthetic-admin-password", **traits: Any) -> None:
        self.network, self.admin_password = network, admin_password
        self.labeler = network.labeler(**traits)
        self.did, self.url = self.labeler.did, self.labeler.service
        self.command("start_ozone", admin_password=admin_password)
        self.moderator = network.account()
        self.set_member(self.moderator)

    def command(self, name: str, /, **script: Any) -> Any:
        return self.network.command(name, ozone=self.did, **script)

    def admin_settings(self) -> dict[str, str]:
        """The product's settings for going to Ozone directly."""
        return {
            "SKYWATCH_OZONE_URL": self.url,
            "SKYWATCH_OZONE_DID": self.did,
            "SKYWATCH_OZONE_ADMIN_PASSWORD": self.admin_password,
        }

    def login_settings(self, role: str | None = "moderator") -> dict[str, str]:
        """Makes an account with this role, and returns the product's settings for going through its PDS.
        BSKY_HANDLE holds the account's DID."""
        password = "synthetic-app-password"
        did = self.network.account(password=password)
        self.set_member(did, role)
        return {"SKYWATCH_OZONE_DID": self.did, "BSKY_HANDLE": did, "BSKY_PASSWORD": password}

    def set_member(self, did: str, role: str | None = "moderator") -> None:
        """Also "admin", "triage" (who may neither label nor take down), or None, who may only createReport."""
        self.command("set_member", did=did, role=role)

    def emit(
        self, subject: Subject, kind: str, by: str | None = None, request: Json | None = None, **fields: Any
    ) -> Json:
        """Does all that emitEvent does, and returns the event. A refusal raises ValueError. No request is logged.
        `request` adds to the input: externalId, modTool, subjectBlobCids."""
        event = {"$type": type_of(kind), **fields}
        body = {"event": event, "subject": reference(subject), "createdBy": by or self.moderator, **(request or {})}
        return dict(self.command("emit_event", input=body))

    def label(self, subject: Subject, *values: str, **fields: Any) -> Json:
        return self.emit(subject, "modEventLabel", createLabelVals=values, negateLabelVals=[], **fields)

    def negate(self, subject: Subject, *values: str, **fields: Any) -> Json:
        return self.emit(subject, "modEventLabel", createLabelVals=[], negateLabelVals=values, **fields)

    def report(self, subject: Subject, reason: str = SPAM, **fields: Any) -> Json:
        return self.emit(subject, "modEventReport", reportType=reason, **fields)

    def add(
        self,
        subject: Subject,
        kind: str,
        id: int | None = None,
        at: str | None = None,
        by: str | None = None,
        **fields: Any,
    ) -> Json:
        """Logs any event, unchecked, and returns it. `id` defaults to one above the highest, and `at` (its createdAt)
        to now; an earlier one is an event that committed late. It changes the status, in the order of the calls, and an
        ageAssurancePurgeEvent purges. It causes no labels and no further events."""
        view = {"id": id, "createdAt": at, "createdBy": by or self.moderator, "subject": reference(subject)}
        return self.add_all([{**view, "event": {"$type": type_of(kind), **fields}}])[0]

    def add_all(self, events: list[Json]) -> list[Json]:
        """Like add, all at once, for events in the form that queryEvents gives."""
        return list(self.command("add_events", events=events))

    def bulk(self, count: int, **script: Any) -> None:
        """Adds `count` synthetic events of all the common kinds, which only queryEvents shows. They fall on `subjects`
        (a fifth of `count`) of the posts and authors of Labeler.bulk, which can be fetched. Times advance by per_second
        (10) events a second from `time`, by default in 2025; above 1,000 events share timestamps."""
        self.command("add_bulk_events", count=count, **script)

    def events(self) -> list[Json]:
        """Oldest first, with their externalId, and without those of bulk. Ozone's own tag events are by `did`."""
        return list(self.command("events"))

    def status(self, subject: Subject) -> Json | None:
        """As queryStatuses shows it. The subject may be an AT URI too."""
        status = self.command("status", subject=name_of(subject))
        return None if status is None else dict(status)

    def labels(self, subject: Subject) -> list[str]:
        """The values in force, sorted. The subject may be an AT URI too."""
        return sorted(label["val"] for label in self.command("labels", subject=name_of(subject)))

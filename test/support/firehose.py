"""Scripts com.atproto.sync.subscribeRepos on a simulated PDS.

The calls of `Network` announce what they do on the account's PDS, as the reference one does:

| Call | Events |
|---|---|
| account, labeler | #identity, #account, #commit with no operations, #sync |
| record, post, profile, delete, commit | One #commit; none if nothing changed |
| change_handle; set_account with handle, pds, document or a key | #identity |
| set_account with another status | #account; on a return to "active" also #identity and #sync |

The status "deleted" also takes the account's earlier events out of replays.

Each of those calls takes `event`, a dict that scripts its events: net.post(did, "hi", event={"time": ...}).

| Key | Effect |
|---|---|
| time | The event's `time`, sent as given. By default that of Firehose.set_time, or else now. |
| silent=True | The change is made, and no event is sent. |
| seq, skip_live=True, skip_replay=True | As for labels. Give `seq` only to a call with one event. |
| spoil | "record", "node" or "commit": that block does not match its CID. "no_records": they are left out. |
| forge | "signature": another key signs it. "record": the tree that is signed is the one before the write. |
| too_big=True | tooBig, with no operations and only the commit's block. |
| fields | Replaces fields of the body, in JSON with $link and $bytes. None leaves one out: {"handle": None}. |

A commit holds its signed commit block, its records, the tree nodes that changed, and those that show a deletion.
"""

from typing import Any

from support.simnet import Network, Stream


class Firehose(Stream):
    """That of the network's first PDS, or of `pds`. `url` is the stream's, and `service` names it in faults and logs.

    Cursors are exclusive, no cursor means live, and one past the head gets FutureCursor. Raw frames, OutdatedCursor
    and the faults of connections come from Stream.
    """

    def __init__(self, network: Network, pds: str | None = None) -> None:
        self.service = pds or network.pds
        self.url = self.service.replace("http", "ws") + "/xrpc/com.atproto.sync.subscribeRepos"
        super().__init__(network, firehose=self.service)

    def set_time(self, time: str | None) -> None:
        """Gives later events this `time`. None returns to the clock."""
        self.set(time=time)

    def announce(self, kind: str, did: str, **event: Any) -> None:
        """Sends an "identity", "account" or "sync" event with the account's present state, on the account's PDS."""
        self.command(f"announce_{kind}", did=did, event=event)

    def bulk(self, count: int, **script: Any) -> None:
        """Adds `count` synthetic events of about 4 KB, which take about 400 bytes of memory each.

        65% are likes, 10% posts (with replies, facets, quotes and link cards, but no blobs), 11% reposts, 8% follows,
        1% blocks and 5% deletes, mostly of the call's earlier records. The rest are profile updates, #identity and
        #account. only_posts=True makes them all posts. The same seq always gives the same author, kind and text.

        authors (100,000) are those of Labeler.bulk, so the PLC and getProfiles know them; one in fifty is a day old.
        To spread them over several hosts, call Labeler.bulk first.
        Times advance by per_second (2,000) events a second from `time`. By default they end now, or follow the last
        call's.

        Each commit is signed by its author, with a tree of one node that holds only its own record. The records
        cannot be fetched. Write nothing else to this PDS until the call returns.
        """
        self.command("add_traffic", count=count, **script)

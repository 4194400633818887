"""Shorthands for the tests of posts and lists."""

import json
import urllib.parse

from support.quoting import quote
from support.refnet import fetch

LIST, ITEM = "app.bsky.graph.list", "app.bsky.graph.listitem"
MODLIST = "app.bsky.graph.defs#modlist"


def literal(value):
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    return str(value).lower() if isinstance(value, bool) else quote(value)


def call(function, first, **named):
    arguments = [quote(first), *(f"{name} := {literal(value)}" for name, value in named.items())]
    return f"skywatch_{function}({', '.join(arguments)})"


def post(db, text, **named):
    """The row, with its record parsed."""
    [row] = db.sql(f"SELECT uri, cid, url, record::VARCHAR AS record FROM {call('post', text, **named)}")
    return row | {"record": json.loads(row["record"])}


def strong_ref(record):
    return {"uri": record["uri"], "cid": record["cid"]}


def sync(db, name="Spammers", **named):
    """The numbers of accounts that were added, were removed, and are members."""
    [counts] = db.rows(f"SELECT added, removed, members FROM {call('sync_list', name, **named)}")
    return counts


def records(pds, did, collection):
    """By URI."""
    found, query = {}, {"repo": did, "collection": collection, "limit": 100}
    while True:
        page = json.loads(fetch(f"{pds}/xrpc/com.atproto.repo.listRecords?{urllib.parse.urlencode(query)}"))
        found |= {record["uri"]: record["value"] for record in page["records"]}
        if len(page["records"]) < query["limit"]:
            return found
        query["cursor"] = page["cursor"]


def members(pds, did, name="Spammers"):
    """Sorted, with any doubles."""
    lists = [uri for uri, one in records(pds, did, LIST).items() if (one["name"], one["purpose"]) == (name, MODLIST)]
    return sorted(item["subject"] for item in records(pds, did, ITEM).values() if item["list"] in lists)


def serve_page(net, picture):
    """The URL of a page with Open Graph tags, on a host that no setting names."""
    site = net.add_pds()
    owner = net.account(pds=site)
    image = f"/xrpc/com.atproto.sync.getBlob?did={owner}&amp;cid={net.blob(owner, picture)['ref']['$link']}"
    tags = {"og:title": "Rules &amp; appeals", "og:description": "How we décide", "og:image": image}
    html = "<title>Other</title>" + "".join(f'<meta property="{name}" content="{text}">' for name, text in tags.items())
    net.fault(site, "/rules", status=200, body=html, headers={"content-type": "text/html; charset=utf-8"})
    return f"{site}/rules"

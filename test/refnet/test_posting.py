"""Posts and lists that skywatch writes to the reference PDS, as the real AppView shows them."""

import json
import urllib.parse
import urllib.request

import pytest

from support.acting import made_up_accounts
from support.author import Author
from support.duck import eventually
from support.paths import DUCKDB_VERSIONS
from support.pictures import png
from support.posting import call, members, post, serve_page, strong_ref, sync
from support.refnet import fetch


def ask(reader, method, body=None, **query):
    """Asks the AppView through the reader's PDS, as an app does."""
    url = f"{reader.reference.pds}/xrpc/app.bsky.{method}?{urllib.parse.urlencode(query, doseq=True)}"
    headers = {"content-type": "application/json"} | reader.authorization
    return json.loads(fetch(urllib.request.Request(url, body and json.dumps(body).encode(), headers)) or "{}")


@pytest.fixture
def db(shell, author):
    password = author.ask("server.createAppPassword", {"name": "app"})["password"]
    return shell(BSKY_HANDLE=author.handle, BSKY_PASSWORD=password)


@pytest.mark.parametrize("version", DUCKDB_VERSIONS[:1])
def test_every_shape_of_post_comes_back_from_the_appview_and_through_hydration(db, reference, net, tmp_path):
    reader, files, page = Author(reference), [f"{number}.png" for number in range(4)], serve_page(net, png("thumb"))
    for file in files:
        (tmp_path / file).write_bytes(png(file))
    root = reader.post("the root")
    text = f"Olá 🦋 @{reader.handle} @nobody.test example.com/rules #日本"
    made = {"text": post(db, text, langs=["pt", "ja"]), "reply": post(db, "a reply", reply_to=root["uri"])}
    made |= {
        "plain": post(db, text, facets=False),
        "deeper": post(db, "a reply to that", reply_to=made["reply"]["url"]),
        "quote": post(db, "a quote", quote=root["uri"]),
        "images": post(db, "", images=files, alt=files),
        "both": post(db, "a quote with an image", quote=root["uri"], images=files[0]),
        "card": post(db, "a card", link=page),
        "quoting card": post(db, "a quote with a card", quote=root["uri"], link=page),
    }
    uris = [one["uri"] for one in made.values()]

    eventually(lambda: len(ask(reader, "feed.getPosts", uris=uris)["posts"]) == len(uris))
    views = dict(zip(made, ask(reader, "feed.getPosts", uris=uris)["posts"], strict=True))
    for name, view in views.items():
        assert (strong_ref(view), view["record"]) == (strong_ref(made[name]), made[name]["record"]), name
    [reply] = ask(reader, "feed.getPostThread", uri=root["uri"])["thread"]["replies"]
    assert [one["post"]["uri"] for one in reply["replies"]] == [made["deeper"]["uri"]]
    embeds = {name: view.get("embed") for name, view in views.items()}
    quoted = [embeds["quote"], embeds["both"]["record"], embeds["quoting card"]["record"]]
    assert [embed["record"]["value"]["text"] for embed in quoted] == ["the root"] * 3
    shown = [(image["alt"], image["aspectRatio"]) for image in embeds["images"]["images"]]
    assert shown == [(file, {"width": 128, "height": 128}) for file in files]
    assert len(embeds["both"]["media"]["images"]) == 1
    for card in (embeds["card"]["external"], embeds["quoting card"]["media"]["external"]):
        assert (card["uri"], card["title"], "thumb" in card) == (page, "Rules & appeals", True)

    db.sql(f"CALL skywatch_hydrate({uris})")
    stored = set(db.rows("SELECT uri, cid, text FROM posts"))
    assert stored >= {(one["uri"], one["cid"], one["record"]["text"]) for one in made.values()}
    assert db.rows("SELECT type, value, text FROM post_facets ORDER BY byte_start") == [
        ("mention", reader.did, f"@{reader.handle}"),
        ("link", "https://example.com/rules", "example.com/rules"),
        ("tag", "日本", "#日本"),
    ]
    hashes = db.column(f"SELECT pdq FROM blobs WHERE post_uri = '{made['images']['uri']}'")
    assert sorted(hashes) == sorted(db.column("SELECT skywatch_pdq(content) FROM read_blob('*.png')"))

    db.sql(f"CALL {call('delete_post', made['text']['uri'])}")
    eventually(lambda: ask(reader, "feed.getPosts", uris=made["text"]["uri"])["posts"] == [])


@pytest.mark.parametrize("version", DUCKDB_VERSIONS[-1:])
def test_a_subscriber_has_a_labeled_account_muted_until_the_negation(db, reference, author):
    subscriber, spammer, val = Author(reference), Author(reference), "listed"
    db.sql(f"SET skywatch_capture_labels = '{val}'")

    def decide(create, negate):
        reference.emit({"did": spammer.did}, "modEventLabel", createLabelVals=create, negateLabelVals=negate)
        db.capture(reference.labeler["did"])
        [(uri, *counts)] = db.rows(f"CALL {call('sync_list', 'Spammers', label=val)}")
        return uri, counts

    def is_muted():
        profiles = ask(subscriber, "actor.getProfiles", actors=spammer.did)["profiles"]
        return [profile["viewer"]["muted"] for profile in profiles]

    uri, counts = decide([val], [])
    assert counts == [1, 0, 1]
    ask(subscriber, "graph.muteActorList", {"list": uri})
    eventually(lambda: is_muted() == [True])

    assert decide([], [val]) == (uri, [0, 1, 0])
    eventually(lambda: is_muted() == [False])

    assert [sync(db, "Many", query=made_up_accounts(count)) for count in (210, 150)] == [(210, 0, 210), (0, 60, 150)]
    assert len(members(reference.pds, author.did, "Many")) == 150

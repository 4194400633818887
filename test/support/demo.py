"""What `make run` shows when no labeler is named: synthetic posts, their labels, and a labeler of our own.

As a program, it sends the appeal that DEMO_APPEAL holds, as its author's PDS would.
"""

import json
import os
import shlex
import sys

from support.own_labeler import APPEAL, CREATE_REPORT, OwnLabeler, ask, report_body
from support.paths import ROOT
from support.pictures import clouds, png
from support.quoting import quote
from support.simnet import Labeler, Network, images


def seed(network: Network) -> Labeler:
    labeler = network.labeler(handle="demo-labeler.test")
    labeler.declare({"labelValueDefinitions": [{"identifier": "spam", "severity": "alert", "blurs": "content"}]})
    seller, copycat, neighbour = (network.account(handle=f"{name}.test") for name in ("seller", "copycat", "neighbour"))
    network.profile(seller, displayName="Coin Giveaway", avatar=network.blob(seller, png("avatar")))
    labeler.label(seller, "spam")

    for author, text, side, alt in [
        (seller, "Free coins! Just send me some coins first", 256, "an advert"),
        (copycat, "FREE COINS, today only", 128, "the same advert, smaller"),
    ]:
        labeler.label(network.post(author, text, embed=images(network.blob(author, clouds("advert", side)), alt=alt)))

    quilt = network.post(neighbour, "My new quilt", embed=images(network.blob(neighbour, png("quilt")), alt="a quilt"))
    labeler.label(quilt, "spam")
    labeler.label(quilt, "spam", neg=True)
    rant = network.post(copycat, "Only a fool would say no to this")
    labeler.label(rant, "rude")
    labeler.label(rant, "spam")
    deleted = network.post(seller, "Gone before anyone could fetch it")
    labeler.label(deleted, "spam")
    network.delete(deleted)
    return labeler


def labeling(network: Network) -> tuple[list[str], dict[str, str]]:
    """The statements that lead from a new labeler to a granted appeal, and their environment."""
    own, joker = OwnLabeler(network), network.account(handle="joker.test")
    joke = network.post(joker, "Free coins? Only down the back of my sofa")
    appeal = [own.service, own.token(joker, exp=2**32), report_body(joke, APPEAL, reason="That was a joke")]
    appeals = "query := 'SELECT subject FROM reports WHERE is_appeal AND resolved_at IS NULL'"
    rule = "kind := 'post', condition := $$ text ILIKE '%free coins%' $$, action := 'label', value := 'spam'"
    statements = [
        ".print 'Now a labeler of our own is set up, and a live rule labels what it finds on the firehose.'",
        ".mode trash",
        *(f"CALL {call}" for call in own.setup_calls()),
        "CALL skywatch_serve()",
        f"CALL skywatch_declare_labels({quote(ROOT / 'examples/labels.toml')})",
        f"CALL skywatch_add_rule('coins', {rule}, mode := 'live')",
        f"CALL skywatch_watch({quote(network.pds)}, cursor := 'start', sample := 1, until_idle := INTERVAL '1 second')",
        ".mode duckbox",
        "SELECT i.seq, val, text FROM issued_labels i JOIN posts USING (uri) ORDER BY 1",
        ".print 'One of the authors appeals, and skywatch_act takes the label back.'",
        f".system {shlex.quote(sys.executable)} -m support.demo",
        "SELECT id, is_appeal, reason FROM reports",
        *(
            f"SELECT action, value, state FROM skywatch_act({appeals}, {action})"
            for action in ("action := 'unlabel', value := 'spam'", "action := 'acknowledge'")
        ),
        "SELECT text, labels, retracted FROM labeled_posts WHERE text ILIKE '%free coins%' ORDER BY text",
    ]
    return statements, own.settings() | {"DEMO_APPEAL": json.dumps(appeal)}


if __name__ == "__main__":
    service, token, body = json.loads(os.environ["DEMO_APPEAL"])
    status, answer = ask(f"{service}/xrpc/{CREATE_REPORT}", json.dumps(body).encode(), authorization=f"Bearer {token}")
    sys.exit(None if status == 200 else f"The appeal was refused: {answer}")

"""The synthetic posts and labels that `make run` shows when no labeler is named."""

from support.pictures import clouds, png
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

"""examples/automod_rules.toml: each rule takes exactly its actions on what it should, and none on near misses.

A case makes events, and yields those that its rule must match, each with its explanation. All its other events are near
misses. The cases share a database and its watch, since loading the file is the costly part, but no account.
"""

import tomllib
from collections import Counter, namedtuple
from datetime import datetime, timedelta

import pytest

from support.duck import IDLE, quote
from support.paths import ROOT
from support.pictures import png
from support.ruling import errors
from support.simnet import POST, facet, images, put
from support.watching import watch

FILE = ROOT / "examples/automod_rules.toml"
GTUBE = "XJS*C4JDBQADN1.NSBN3*2IDNEN*GTUBE-STANDARD-ANTI-UBE-TEST-EMAIL*C.34X"
LIKE, REPOST, FOLLOW = "app.bsky.feed.like", "app.bsky.feed.repost", "app.bsky.graph.follow"
LIST, FEED = "app.bsky.graph.list", "app.bsky.feed.generator"
CID = "bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm"
NOSTR = f"npub{'x' * 58}{{}}.bridge.brid.gy"
NOON = "2025-10-01T12:00:00.000Z"
NEXT_HOUR = {"time": "2025-10-01T13:00:00.000Z"}
NEXT_DAY = {"time": "2025-10-02T00:00:00.000Z"}
SECOND, HOUR, DAY = timedelta(seconds=1), timedelta(hours=1), timedelta(days=1)

Case = namedtuple("Case", "make actions also")
CASES = {}


def case(*actions, also=()):
    """Is named after its rule. An action is "action value target". The rules in `also` may match its events too."""
    return lambda make: CASES.setdefault(make.__name__, Case(make, actions, also))


def someone(number):
    return f"did:example:synthetic{number}"


def post_by(did):
    return {"uri": f"at://{did}/{POST}/earlier", "cid": CID}


def subject_of(event):
    return event if isinstance(event, str) else event["uri"]


def author_of(subject):
    return subject.removeprefix("at://").split("/")[0]


def mentioning(dids):
    return [facet("mention", 0, 1, did=did) for did in dids]


class Scene:
    """Makes events at noon, and notes the accounts that it makes them for."""

    def __init__(self, db, net, firehose, ozone):
        self.db, self.net, self.firehose, self.ozone = db, net, firehose, ozone
        self.accounts, self.cursor = [], [f"cursor := {firehose.head()}"]
        firehose.set_time(NOON)

    def watch(self):
        watch(self.db, self.firehose, *self.cursor)
        self.cursor = []

    def account(self, age=365 * DAY, **traits):
        created_at = None if age is None else f"{datetime.fromisoformat(NOON) - age:%FT%T}.000Z"
        self.accounts.append(self.net.account(created_at=created_at, **traits))
        return self.accounts[-1]

    def identity(self, did):
        """An identity event for a DID of a method that leads to no host."""
        self.firehose.announce("identity", self.account(), fields={"did": did})
        self.accounts.append(did)
        return did

    def follower_of(self, did):
        follower = self.account()
        self.net.record(follower, FOLLOW, {"subject": did})
        return follower

    def add_to_set(self, name, member):
        self.db.sql(f"INSERT INTO rule_sets VALUES ({quote(name)}, {quote(member)})")

    def post(self, text, by=None, **fields):
        return self.net.post(by or self.account(), text, **fields)

    def profile(self, **fields):
        return self.net.profile(self.account(), **fields)

    def record(self, collection, rkey=None, **fields):
        return self.net.record(self.account(), collection, fields, rkey)

    def with_picture(self, text, alt="", **fields):
        did = self.account()
        return self.post(text, did, embed=images(self.net.blob(did, png(1, 8)), alt=alt), **fields)

    def with_avatar(self, age, **traits):
        did = self.account(age, **traits)
        self.net.profile(did, avatar=self.net.blob(did, png(1, 8)))
        return did

    def write(self, did, writes, event=None):
        commits = (writes[start : start + 200] for start in range(0, len(writes), 200))
        return [record for some in commits for record in self.net.commit(did, *some, event=event)]

    def many(self, did, collection, count, event=None, **fields):
        return self.write(did, [put(collection, fields)] * count, event)

    def replies(self, did, text, parents, root=None, event=None):
        """One to each of the accounts in `parents`. Returns the last."""
        threads = ({"parent": post_by(parent), "root": post_by(root or parent)} for parent in parents)
        return self.write(did, [put(POST, {"text": text, "reply": thread}) for thread in threads], event)[-1]

    def exempt_replies(self, did, text):
        """Those in the author's own thread, and those to or under a follower."""
        follower = self.follower_of(did)
        for parent, root in [(did, someone(0)), (someone(0), did), (follower, someone(0)), (someone(0), follower)]:
            self.replies(did, text, [parent], root)


def people(count):
    return [someone(number) for number in range(count)]


@case("label spam record", "tag gtube-record record")
def gtube_post(scene):
    yield scene.post(f"before {GTUBE} after"), None
    scene.post(GTUBE[:-1])


@case("label spam record", "tag gtuber-account account")
def gtube_profile(scene):
    yield scene.profile(description=f"a {GTUBE}"), None
    scene.profile(description=GTUBE.lower(), displayName=GTUBE)


@case("flag profile-bot-string account", "label spam account", "report spam account")
def bot_link_in_profile(scene):
    yield scene.profile(description="see https://bot-link.example/me"), "bot-link.example"
    scene.profile(description="see https://bot-link.test/me", displayName="bot-link.example")


@case("flag profile-bot-string account", "report spam account")
def bot_string_in_profile(scene):
    yield scene.profile(description="an example bot slogan!"), "example bot slogan"
    scene.profile(description="an example slogan")


@case("flag post-bot-string account", "report spam account")
def bot_string_in_post(scene):
    yield scene.post("call 1-555-0100 now"), "555-0100"
    scene.post("call 1-555-0101 now")


@case("report other account", "label !hide account")
def trivial_spam(scene):
    young = scene.account(8 * DAY - SECOND)
    yield scene.post("Example SPAM", young), None
    scene.post("no example spam", young)
    for other in (scene.account(8 * DAY), scene.account(None), scene.with_avatar(DAY)):
        scene.post("example spam", other)


@case("flag nostr account")
def nostr_account(scene):
    yield scene.account(2 * DAY - SECOND, handle=NOSTR.format("a")), None
    scene.account(2 * DAY, handle=NOSTR.format("b"))
    scene.account(DAY, handle="npub.bridge.brid.gy")
    scene.account(DAY, handle=NOSTR.format("c") + ".test")


@case(
    "flag nostr account",
    "report other account",
    "label !hide account",
    also=["nostr_account", "trivial_spam"],
)
def nostr_spam(scene):
    bridged = scene.account(2 * DAY - SECOND, handle=NOSTR.format("d"))
    yield scene.post("Example spam", bridged), None
    scene.post("something else", bridged)
    scene.post("example spam", scene.account(2 * DAY, handle=NOSTR.format("e")))
    scene.post("example spam", scene.with_avatar(DAY, handle=NOSTR.format("f")))
    scene.post("example spam", scene.account(DAY))


@case("flag own-profile-description record")
def post_repeats_description(scene):
    wordy, terse = (author_of(scene.profile(description=text)["uri"]) for text in ("Hello!", "Hello"))
    yield scene.post("Hello!", wordy), None
    scene.post("Hello!!", wordy)
    scene.post("Hello", terse)


@case("flag bad-word-text record", "report rude record")
def bad_word_in_post(scene):
    yield scene.post("you 3xampl3slur"), "exampleslur"
    yield scene.post("such ExampleWorstWords!"), "exampleworstwords"
    yield scene.with_picture("look", alt="an exampleworstword"), "exampleworstword"
    yield scene.post("an examplehomonym", langs=["en", "jam"]), "examplehomonym"
    yield scene.post("examplehomonym exampleslur", langs=["ja"]), "exampleslur, examplehomonym"
    scene.post("an examplehomonym", langs=["en", "ja-JP"])
    for text in ("an examplereclaimed", "an examplebadword", "exampleslurry", "exampleworstwordy", ""):
        scene.post(text)


@case("flag reply-single-bad-word record", "report rude record")
def one_bad_word_reply(scene):
    did = scene.account()
    yield scene.replies(did, "ExampleBadWord!", people(1)), "examplebadword"
    yield scene.replies(did, "ex4mplereclaimed", people(1)), "ex4mplereclaimed"
    scene.replies(did, "an examplebadword", people(1))
    scene.replies(did, "thanks", people(1))
    scene.replies(did, "examplebadword", [did], someone(0))
    scene.replies(did, "examplebadword", people(1), did)
    scene.post("examplebadword", did)


@case("flag bad-word-name record", "report rude record")
def slur_in_display_name(scene):
    yield scene.profile(displayName="The e.x.a.m.p.l.e.s.l.u.r"), "exampleslur"
    scene.profile(displayName="Exampleslurry", description="exampleslur")


@case("flag bad-word-text record", "report rude record")
def bad_word_in_profile(scene):
    yield scene.profile(description="I like exampleworstwords"), "exampleworstwords"
    yield scene.profile(displayName="Exampleworstword"), "exampleworstword"
    scene.profile(displayName="examplebadword", description="exampleworstwordy")


@case("flag bad-word-name record", "report rude record")
def bad_list_or_feed_name(scene):
    yield scene.record(LIST, name="My examplebadword list"), "examplebadword"
    yield scene.record(FEED, displayName="Example5lur feed"), "exampleslur"
    scene.record(LIST, name="My examplebadwordy list")
    scene.record("app.bsky.graph.starterpack", name="examplebadword")


@case("flag bad-word-text record", "report rude record")
def bad_list_or_feed_description(scene):
    yield scene.record(LIST, name="A list", description="of exampleworstwords"), "exampleworstwords"
    yield scene.record(FEED, displayName="A feed", description="example5lur"), "exampleslur"
    scene.record(LIST, name="A list", description="an examplebadword")
    scene.record("app.bsky.graph.starterpack", description="exampleworstword")


@case("flag bad-word-recordkey record", "report rude record")
def bad_record_key(scene):
    deleted = scene.record(FEED, "my-examplebadword")
    yield deleted, "examplebadword"
    yield scene.post("", rkey="example5lur"), "exampleslur"
    scene.net.delete(deleted)
    scene.record(FEED, "myexamplebadword")


@case("flag bad-word-handle account", "report rude account")
def bad_handle(scene):
    yield scene.account(handle="the-examplebadword.test"), "examplebadword"
    yield scene.account(handle="example5lur.test"), "exampleslur"
    scene.account(handle="examplebadwordy.test")


@case("flag bad-word-did account", "report rude account")
def bad_did(scene):
    yield scene.identity("did:example:my.examplebadword"), "examplebadword"
    yield scene.identity("did:example:example5lur"), "exampleslur"
    scene.identity("did:example:examplebadwordy")
    scene.add_to_set("bad-words", "x" * 24)
    scene.identity(f"did:plc:{'x' * 24}")


@case("flag bad-hashtag record", "report rude record")
def bad_hashtag(scene):
    yield scene.post("#tag", facets=[facet("tag", 0, 4, tag="ExampleBadTag")]), "examplebadtag"
    yield scene.post("tagged", tags=["fine", "examplebadword"]), "examplebadword"
    scene.post("examplebadtag", tags=["exampleambiguous", "examplebadtags"])


@case("flag bad-hashtag account", "report rude record")
def slur_in_hashtag(scene):
    yield scene.post("tagged", tags=["fine", "example5lur"]), "exampleslur"
    scene.post("tagged", tags=["exampleslurry"])


@case("flag many-hashtags record")
def mostly_hashtags(scene):
    tags = [f"tag{number:03}" for number in range(8)]
    yield scene.post("x" * 49, tags=tags[:5]), "5 hashtags"
    yield scene.with_picture("x" * 59, tags=tags), "8 hashtags"
    scene.post("x" * 50, tags=tags[:5])
    scene.post("x", tags=tags[:4] * 2)
    scene.with_picture("x" * 60, tags=tags)
    scene.with_picture("x", tags=tags[:7])


@case("flag misleading-link record")
def misleading_url(scene):
    def link(shown, uri, by=None):
        return scene.post(shown, by, facets=[facet("link", 0, len(shown), uri=uri)])

    yield link("bank.example", "https://thief.example/"), "bank.example leads to https://thief.example/"
    link("bank.example", "https://www.bank.example/login")
    scene.add_to_set("link-exempt-dids", exempt := scene.account())
    link("bank.example", "https://thief.example/", exempt)


@case("flag clickjack-unicode-reversed record")
def reversed_text(scene):
    yield scene.post("see \u202eelpmaxe.knab"), None
    scene.post("see \u200fשלום")


@case("flag handle-celebrity account", "report spam account")
def celebrity_handle(scene):
    yield scene.account(handle="placeholder-realfamous.test"), "placeholder-realfamous.test"
    scene.account(handle="famous.test")


@case("flag profile-celebrity record", "report spam account")
def celebrity_display_name(scene):
    yield scene.profile(displayName="Placeholder, Fámous"), "Placeholder, Fámous"
    scene.profile(displayName="Infamous Placeholder")
    scene.profile(description="Famous Placeholder")


@case("flag harassment-protection account")
def protection_granted(scene):
    def tag(subject, add=(), remove=()):
        scene.ozone.emit(subject, "modEventTag", add=add, remove=remove)
        return subject

    yield tag(scene.account(), add=["other", "harassment-protection"]), None
    yield tag(scene.post("harassed"), add=["harassment-protection"]), None
    tag(scene.account(), add=["harassment"], remove=["harassment-protection"])
    scene.db.sql(f"CALL skywatch_ozone_sync({IDLE})")


@case("report other account", "label !hide account")
def stranger_addresses_protected(scene):
    listed, flagged = scene.account(), scene.account()
    scene.add_to_set("harassment-target-dids", listed)
    scene.db.sql(f"INSERT INTO rule_flags (subject, flag) VALUES ('{flagged}', 'harassment-protection')")

    def stranger(age=DAY - SECOND, **traits):
        return scene.account(age, **{"followers": 10, "posts": 10} | traits)

    def mention(did, *others):
        return scene.post("@", did, facets=mentioning(others))

    did = stranger()
    yield mention(did, listed), f"addressed {listed}"
    yield scene.replies(did, "hey", [flagged]), f"addressed {flagged}"
    quoting = {"$type": "app.bsky.embed.record", "record": post_by(listed)}
    yield scene.post("look", did, embed=quoting), f"addressed {listed}"
    both = sorted([listed, scene.follower_of(did)])
    yield mention(did, *both), f"addressed {', '.join(both)}"
    mention(did, someone(0))
    scene.replies(did, "in my own thread", [listed], did)

    friend, busy, protected = stranger(), stranger(), stranger()
    scene.net.record(listed, FOLLOW, {"subject": friend})
    scene.many(busy, POST, 21, text="")
    for other in (friend, busy, stranger(DAY), stranger(followers=11), stranger(posts=11)):
        mention(other, listed)
    scene.add_to_set("harassment-target-dids", protected)
    mention(protected, protected)


@case("report other account", "label !hide account")
def repeated_taunt(scene):
    young = scene.account(7 * DAY - SECOND)
    yield scene.many(young, POST, 7, text="example taunt")[-1], "6 earlier today"
    scene.post("example taunt!", young)
    scene.many(scene.account(7 * DAY), POST, 7, text="example taunt")


@case("flag host-first-account account")
def first_account_on_host(scene):
    scene.account(4 * HOUR)
    scene.account(None)
    yield scene.account(4 * HOUR - SECOND), scene.net.pds.removeprefix("http://")
    scene.watch()
    scene.account(HOUR)
    elsewhere = scene.account(HOUR, pds=(pds := scene.net.add_pds()))
    yield scene.identity(elsewhere), pds.removeprefix("http://")


@case("flag promo-multi-reply account", "report spam account")
def promotion_in_replies(scene):
    in_text, in_profile = (scene.account(7 * DAY - SECOND) for _ in range(2))
    scene.net.profile(in_profile, description="Shop at Promo.Example, today")
    yield scene.replies(in_text, "https://www.promo.example/x", people(11)), "10 accounts earlier today"
    yield scene.replies(in_profile, "hi", people(11)), "10 accounts earlier today"
    scene.replies(in_text, "notpromo.example and other.test/promo.example", people(1))
    scene.replies(in_text, "promo.example", people(1), in_text)
    scene.post("promo.example", in_text)
    scene.replies(scene.account(DAY), "promo.example", people(9) * 2)
    scene.replies(scene.account(7 * DAY), "promo.example", people(11))


@case("flag multi-identical-reply account", "report spam account")
def copied_reply(scene):
    young, text = scene.account(14 * DAY - SECOND), "x" * 11
    yield scene.replies(young, text, people(21)), "20 earlier today"
    scene.exempt_replies(young, text)
    scene.replies(young, f"{text}!", people(1))
    scene.replies(young, "é" * 10, people(21))
    for other in (scene.account(14 * DAY), scene.account(None)):
        scene.replies(other, text, people(21))
    scene.replies(slow := scene.account(DAY), text, people(20))
    scene.replies(slow, text, people(1), event=NEXT_DAY)


@case("report rude account", "label !warn account", also=["copied_reply"])
def copied_reply_flood(scene):
    young, text = scene.account(14 * DAY - SECOND), "x" * 101
    yield scene.replies(young, text, people(1) * 76), "75 earlier today"
    scene.exempt_replies(young, text)
    scene.replies(young, text[1:], people(1) * 76)
    scene.replies(scene.account(14 * DAY), text, people(1) * 76)


@case("flag multi-identical-reply-same-post account", "report spam account", "label spam account")
def copied_reply_to_one_post(scene):
    young = scene.account(DAY - SECOND, posts=49)
    yield scene.replies(young, "no", people(1) * 4), "3 earlier in this hour"
    scene.exempt_replies(young, "no")
    scene.replies(young, "no", [someone(1)])
    scene.replies(young, "no!", people(1))
    for other in (scene.account(DAY), scene.account(5 * HOUR, posts=50)):
        scene.replies(other, "no", people(1) * 4)
    scene.replies(slow := scene.account(5 * HOUR), "no", people(1) * 3)
    scene.replies(slow, "no", people(1), event=NEXT_HOUR)


@case("flag new-account-distinct-account-reply account", "report rude account")
def young_account_answers_many(scene):
    def answer(did):
        for start in range(0, 201, 20):
            last = scene.replies(did, f"reply number {start}", people(201)[start : start + 20])
        return last

    young = scene.account(14 * DAY - SECOND)
    yield answer(young), "200 accounts earlier in this hour"
    scene.exempt_replies(young, "another reply")
    scene.replies(young, "x" * 10, people(1))
    answer(scene.account(14 * DAY))


@case("flag high-distinct-mentions account")
def mentions_many(scene):
    did = scene.account()
    for mentioned in (people(39), people(39), people(40)):
        scene.post("@", did, facets=mentioning(mentioned))
    yield scene.post("@", did, facets=mentioning(people(1))), "40 accounts earlier in this hour"
    scene.post("no mention", did)
    scene.post("@", did, facets=mentioning(people(1)), event=NEXT_HOUR)


@case("flag new-account-distinct-account-mention account", "report rude account")
def young_account_mentions_many(scene):
    young, sudden = (scene.account(14 * DAY - SECOND) for _ in range(2))
    scene.post("@", young, facets=mentioning(people(11) * 2))
    yield scene.post("@", young, facets=mentioning([someone(11)])), "1 in this post, 11 earlier in this hour"
    yield scene.post("@", sudden, facets=mentioning(people(12))), "12 in this post, 0 earlier in this hour"
    scene.post("@", young, facets=mentioning([scene.follower_of(young)]))
    scene.post("no mention", young)
    scene.post("@", scene.account(14 * DAY), facets=mentioning(people(12)))


def churn(scene, collection):
    """The account passes 800 that are undone, and then makes so many that they are no longer over half."""
    did = scene.account()
    made = scene.many(did, collection, 1600)
    scene.write(did, made[:800])
    scene.many(did, collection, 1)
    scene.write(did, made[800:801])
    yield scene.many(did, collection, 2)[0], "1601 made and 801 undone earlier today"


@case("flag high-like-churn account", "report spam account")
def churns_likes(scene):
    yield from churn(scene, LIKE)


@case("flag high-follow-churn account", "report spam account")
def churns_follows(scene):
    yield from churn(scene, FOLLOW)


@case("flag bulk-follower account", "report spam account")
def follows_in_bulk(scene):
    did = scene.account()
    yield (last := scene.many(did, FOLLOW, 3002)[-1]), "3001 earlier today"
    scene.net.delete(last)
    scene.many(did, LIKE, 1)
    scene.many(did, FOLLOW, 1, NEXT_DAY)


@case("flag high-repost-count account", "report spam account")
def only_reposts(scene):
    young = scene.account(30 * DAY - SECOND)
    yield scene.many(young, REPOST, 31)[-1], "30 reposts and 0 posts earlier today"
    scene.post("one", young)
    scene.many(young, REPOST, 69)
    scene.many(young, POST, 3, text="more")
    yield scene.many(young, REPOST, 1)[0], "100 reposts and 4 posts earlier today"
    scene.post("five", young)
    scene.many(young, REPOST, 1)
    for other in (scene.account(30 * DAY), scene.account(DAY, handle="news.ap.brid.gy")):
        scene.many(other, REPOST, 31)


def test_every_rule_has_a_case():
    assert sorted(CASES) == sorted(tomllib.loads(FILE.read_text())["rules"])


@pytest.mark.both_versions
def test_it_loads_with_no_warning_and_each_rule_acts_on_its_case_alone(as_admin, net, firehose, ozone):
    db = as_admin(SKYWATCH_RULE_TIMEOUT="60s")
    assert [row for row in db.sql(f"CALL skywatch_load_rules({quote(FILE)})") if row["message"]] == []
    assert db.rows("SELECT mode, count(comment) FROM rules GROUP BY ALL") == [("shadow", len(CASES))]
    scene, expected, excused = Scene(db, net, firehose, ozone), [], set()
    for rule, one in CASES.items():
        scene.accounts.clear()
        matches = [(subject_of(event), explanation) for event, explanation in one.make(scene)]
        assert matches, rule
        for subject, explanation in matches:
            targets = {"record": subject, "account": author_of(subject)}
            for action, value, target in map(str.split, one.actions):
                expected.append((rule, subject, action, value, targets[target], explanation, "shadow"))
        excused |= {(other, did) for other in one.also for did in scene.accounts}

    scene.watch()

    assert errors(db) == {}
    found = db.rows("SELECT rule, event_subject, action, value, subject, explanation, state FROM rule_actions")
    found = [row for row in found if (row[0], author_of(row[1])) not in excused]
    missing, surplus = Counter(expected) - Counter(found), Counter(found) - Counter(expected)
    assert not missing and not surplus, f"missing: {list(missing)}\nsurplus: {list(surplus)}"

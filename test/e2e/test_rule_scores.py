"""Rules that read `scores.NAME`, and the loop from a captured label to a label of our own."""

import pytest

from support.consumer import Consumer, is_signed
from support.duck import eventually, quote
from support.live_rules import add_live_rule, settled
from support.ruling import add_rule, errors, hits, rule_call, uris
from support.scoring_service import ScoringService
from support.synthetic_texts import corpus, store_posts, texts, train
from support.watching import START, catch_up, start, watch

[NEW_SPAM], [NEW_PLAIN] = texts(1, True, seed=1), texts(1, False, seed=1)


def missed(db):
    return dict(db.rows("SELECT rule, missed FROM rule_stats"))


@pytest.fixture
def service(db):
    with ScoringService() as service:
        service.score = lambda text: float("bad" in text)
        db.sql(f"CALL skywatch_add_model('remote', {quote(service.url)}, timeout := INTERVAL 2 SECOND)")
        service.requests.clear()
        yield service


@pytest.mark.both_versions
def test_a_captured_label_leads_to_a_served_label_on_a_new_post(as_labeler, own, net, labeler, firehose, author):
    for text, is_spam in corpus(60, 60):
        labeler.label(net.post(net.account(), text), "spam" if is_spam else "rude")
    db = as_labeler()
    db.capture(labeler)
    trained = train(db)
    explanation = "skywatch_explain('spam', text)"
    add_rule(db, "model", "scores.spam > 0.9", action="label", value="spam", explanation=explanation)
    add_rule(db, "words", "skywatch_match(text, ['airdrop', 'jackpot', 'giveaway', 'crypto']) <> []")

    [score] = db.sql("FROM skywatch_backtest('model')")
    assert score["precision"] == 1
    assert score["recall"] > 0.8
    learnt = db.count("model_examples WHERE split <> 'test'")
    assert f"{learnt} of the events are among the training rows of the model spam" in score["message"]

    db.sql("CALL skywatch_alter_rule('model', mode := 'live')")
    db.sql("CALL skywatch_serve()")
    start(db, firehose)
    consumer = Consumer(own.url, 0)
    net.post(author, NEW_PLAIN)
    net.post(author, "")
    post = net.post(author, "jackpots, giveaways and airdrops for cryptowallets")

    [(_, label)] = consumer.take(1)
    assert (label["uri"], label["val"], is_signed(label, own.secret)) == (post["uri"], "spam", True)
    assert (hits(db, "model"), hits(db, "words"), errors(db)) == (uris(post), [], {})
    assert "giveaways" in db.value("SELECT explanation FROM rule_actions")
    assert missed(db) == {"model": 0, "words": 0}

    db.sql("CALL skywatch_stop()")
    db.sql(f"CALL skywatch_hydrate({quote(post['uri'])})")
    assert "1 of the positives were labeled by your own" in db.value("SELECT message FROM skywatch_backtest('model')")
    again = train(db)
    assert (again["examples"], again["positives"]) == (trained["examples"], trained["positives"])
    assert "1 labels that your own rules issued were left out" in again["message"]
    assert "these rules now use the new model: model" in again["message"]
    assert train(db, "label := 'spam'", "include_own_labels := true")["positives"] == trained["positives"] + 1


def test_a_label_that_a_rule_sent_through_ozone_is_not_learnt_but_its_reversal_is(as_admin, net, firehose, author):
    db = as_admin()
    store_posts(db)
    add_live_rule(db, "label", "spam")
    start(db, firehose, START)
    post = net.post(author, "label")
    assert settled(db, 1) == [("sent", None)]
    db.sql("CALL skywatch_stop()")
    db.sql(f"CALL skywatch_hydrate({quote(post['uri'])})")

    def comes_back(neg, after):
        db.sql(f"""INSERT INTO labels BY NAME SELECT subject AS uri, value AS val, {neg} AS neg,
            created_at + INTERVAL '{after}' AS cts, 'did:web:ozone.test' AS src FROM rule_actions""")
        row = train(db)
        return row["examples"], row["positives"]

    assert comes_back(False, "1 second") == (400, 150)
    assert comes_back(True, "1 hour") == (401, 150)


def test_a_rule_must_name_a_model_that_gives_scores(db, net, firehose, author):
    store_posts(db)
    train(db)
    for condition, words in [
        ("scores.spma > 0.5", "the models are: spam"),
        ("scores.Spam > 0.5", "in lower case"),
        ("scores IS NOT NULL", "as in scores.spam"),
    ]:
        assert words in db.error(rule_call("bad", condition))
    db.sql("CREATE TABLE scores AS SELECT 'hello' AS word")
    add_rule(db, "own table", "text IN (SELECT scores.word FROM scores)")
    add_rule(db, "model", "scores.spam > 0.5")
    tried = "SELECT rule FROM skywatch_try_rules(text := {})"
    assert [db.column(tried.format(quote(text))) for text in (NEW_SPAM, NEW_PLAIN)] == [["model"], []]

    assert db.value("SELECT message FROM skywatch_drop_model('spam')").endswith("from now on: model")
    net.post(author, NEW_SPAM)
    watch(db, firehose, START)
    assert (hits(db, "model"), missed(db)["model"]) == ([], 1)


def test_replacing_a_model_names_the_rules_that_use_it(db, service):
    add_rule(db, "model", "scores.remote > 0.5")

    message = db.value(f"SELECT message FROM skywatch_add_model('remote', {quote(service.url)})")

    assert message.startswith("replaced; these rules now use the new model: model;")


def test_a_model_is_asked_only_about_what_the_rest_of_the_condition_lets_through(db, net, firehose, author, service):
    asked = []
    service.score = lambda text: asked.append(text) or float("bad" in text)
    add_rule(db, "remote", "text LIKE 'look%' AND scores.remote > 0.5")
    posts = [net.post(author, text) for text in ("look, bad", "look, good", "bad")]

    watch(db, firehose, START)

    assert (hits(db, "remote"), sorted(asked)) == (uris(posts[0]), ["look, bad", "look, good"])


def test_a_slow_model_holds_up_no_other_and_what_it_missed_is_counted(db, net, firehose, author, service):
    store_posts(db)
    train(db)
    add_rule(db, "remote", "scores.remote > 0.5")
    add_rule(db, "unknown", "scores.remote IS NULL")
    add_rule(db, "local", "scores.spam > 0.5")
    service.delay = 1
    start(db, firehose, START)
    late = net.post(author, f"bad {NEW_SPAM}")
    eventually(lambda: hits(db, "remote") == uris(late))

    service.delay = 30
    lost = net.post(author, f"bad too {NEW_SPAM}")
    catch_up(db, firehose)

    assert (hits(db, "local"), hits(db, "unknown")) == (uris(late, lost), [])
    eventually(lambda: hits(db, "unknown") == uris(lost))
    assert (hits(db, "remote"), missed(db)) == (uris(late), {"remote": 1, "unknown": 1, "local": 0})

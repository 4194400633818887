"""Sets of words and hosts, and the macros that rules match them with."""

import json

import pytest

from support.duck import quote
from support.ruling import add_rule, errors, hits, uris
from support.simnet import facet
from support.watching import START, watch


@pytest.mark.both_versions
def test_sets_load_from_json_and_replace_those_of_the_same_name(db, net, firehose, author, tmp_path):
    (tmp_path / "old.json").write_text(json.dumps({"words": ["old"], "hosts": ["bad.test"], "emptied": ["a"]}))
    (tmp_path / "new.json").write_text(json.dumps({"words": ["cafe", "it's", "cafe"], "emptied": []}))
    db.sql("CALL skywatch_load_sets('old.json')")
    assert sorted(db.rows("CALL skywatch_load_sets('new.json')")) == [("emptied", 0, None), ("words", 2, None)]
    assert db.rows("FROM rule_sets ORDER BY ALL") == [("hosts", "bad.test"), ("words", "cafe"), ("words", "it's")]
    word = net.post(author, "Au CAFÉ!")
    link = net.post(author, "old cafeteria", facets=[facet("link", 0, 3, uri="https://WWW.bad.test:8443/x")])
    add_rule(db, "word", "list_has_any(skywatch_tokens(text), skywatch_set('words'))")
    add_rule(db, "host", "skywatch_in_set('hosts', skywatch_host(links[1]))")
    add_rule(db, "no such set", "NOT skywatch_in_set('none', text) AND skywatch_set('none') = []")

    watch(db, firehose, START)

    assert [hits(db, rule) for rule in ("word", "host", "no such set")] == [uris(word), uris(link), uris(word, link)]


@pytest.mark.both_versions
def test_sets_load_as_editors_save_them_and_other_files_are_refused(db, tmp_path):
    file, load = tmp_path / "sets.json", "CALL skywatch_load_sets('sets.json')"
    assert "cannot read" in db.error(load)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        file.write_bytes(f'{{\r\n\t"words": ["é {encoding}"]\r\n}}\r\n'.encode(encoding))
        db.sql(load)
        assert db.rows("FROM rule_sets") == [("words", f"é {encoding}")]
    for content, reason in [
        (b'{"words": ["a",]}', "line 1"),
        (b'{\n"words": ["caf\xe9"]}', "line 2 of sets.json is not UTF-8"),
        (b'["a"]', "must hold one object"),
        (b'{"words": [], "numbers": [1]}', "numbers"),
    ]:
        file.write_bytes(content)
        assert reason in db.error(load)
    assert db.count("rule_sets") == 1


@pytest.mark.both_versions
def test_the_tokeniser_and_hosts_need_no_extension(db, shell):
    db.sql("CALL skywatch_init()")
    db.close()
    plain = shell(load=False)
    for text, tokens in [
        ("'Ça VA, free-coins_4u!'", "ca va free coins 4u"),
        ("'cafe' || chr(769) || ' İstanbul'", "cafe istanbul"),
        ("'Привет 日本語🦋x'", "привет 日本語 x"),
        ("' … '", ""),
        ("NULL", ""),
    ]:
        assert plain.value(f"SELECT to_json(skywatch_tokens({text}))") == tokens.split()
    for url, host in [
        ("HTTPS://good.test:pass@www.Bad.test.:80/a@b", "bad.test"),
        ("https://bad.test\\@good.test", "bad.test"),
        ("a.test/path…", "a.test"),
        ("", None),
    ]:
        assert plain.value(f"SELECT skywatch_host({quote(url)})") == host


@pytest.mark.both_versions
def test_a_list_is_tested_against_a_large_set_in_time_and_loses_only_the_events_that_it_fails_on(shell, net, firehose):
    db, count = shell(SKYWATCH_RULE_TIMEOUT="5s"), 5000
    add_rule(db, "words", "list_has_any(skywatch_tokens(text), skywatch_set('words'))")
    add_rule(db, "numbers", "list_has_any([text::INTEGER::VARCHAR], skywatch_set('words'))")
    db.sql("INSERT INTO rule_sets SELECT 'words', range FROM range(300_000)")
    firehose.bulk(count, only_posts=True)
    author = net.account()
    twice, number, _ = (net.post(author, text) for text in ("7 and 7", "8", "300000"))

    watch(db, firehose, START)

    assert [uri for uri in hits(db, "words") if author in uri] == uris(twice, number)
    assert (hits(db, "numbers"), list(errors(db))) == (uris(number), ["numbers"])

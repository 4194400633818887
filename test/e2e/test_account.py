"""skywatch_account"""

import gzip

import pytest

from support.duck import IDLE
from support.ozone import APPEAL
from support.paths import ROOT
from support.ruling import add_rule
from support.watching import START, watch


def account(db, name):
    [row] = db.sql(f"FROM skywatch_account('{name}')")
    return row


def test_one_row_sums_up_an_account_and_no_other(as_admin, net, ozone, firehose, author):
    db, other = as_admin(), net.account(handle="other.test")
    add_rule(db, "coins", "text = 'coins'", target="account", mode="live")
    net.profile(author, displayName="Seller", description="coins here")
    post = net.post(author, "coins")
    ozone.label(author, "spam", "rude")
    ozone.negate(author, "rude")
    ozone.label(post, "scam")
    ozone.report(post)
    ozone.emit(author, "modEventTakedown")
    ozone.report(author, APPEAL, by=author)
    watch(db, firehose, START)
    db.capture(ozone.labeler)
    db.sql(f"CALL skywatch_ozone_sync({IDLE})")
    net.clear_requests()

    row = account(db, author)

    expected = {
        **{"did": author, "handle": "author.test", "display_name": "Seller", "description": "coins here"},
        **{"labels": ["!takedown", "spam"], "record_labels": ["scam"], "negated_labels": ["rude"], "takendown": True},
        **{"flags": ["seen"], "rules": ["coins"], "actions": 1, "posts": 1, "labeled_records": 1},
        **{"reports": 1, "appeals": 1},
    }
    assert {name: row[name] for name in expected} == expected
    assert row["first_labeled_at"] <= row["last_labeled_at"] and row["review_state"]
    assert (account(db, "@Author.test"), net.requests()) == (row, [])
    assert {name: value for name, value in account(db, "other.test").items() if value} == {"did": other}
    for name in ("NULL", "''", "'no such thing'", "'nobody.test'"):
        db.error(f"FROM skywatch_account({name})")


@pytest.mark.both_versions
def test_a_read_only_file_of_schema_1_serves(shell, tmp_path):
    (tmp_path / "test.duckdb").write_bytes(gzip.decompress((ROOT / "test/fixtures/schema-1.duckdb.gz").read_bytes()))
    db = shell(flags=["-readonly"])

    row = account(db, "seller.test")

    assert (row["display_name"], row["labels"], row["open_reports"]) == ("Coin Giveaway", ["spam"], 0)
    assert "spam" in row["record_labels"]
    assert ("coins", None) in db.rows("SELECT rule, error FROM skywatch_try_rules(text := 'free coins')")
    assert db.value("SELECT rules FROM skywatch_save_rules('rules.toml')") == db.count("rules")

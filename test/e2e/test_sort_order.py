"""DuckDB's `default_order` holds for all connections, the extension's too, and must change no result."""

import re

import pytest

from support.paths import ROOT
from support.ruling import add_rule
from support.synthetic_history import history

BRACKETS = r"\((?:[^()]|\([^()]*\))*\)"
ORDER = re.compile(rf'ORDER BY ((?:(?! LIMIT | ROWS )[^()";\n]|{BRACKETS})+)')


def test_every_sort_names_its_direction():
    sources = [*ROOT.glob("src/**/*.rs"), *ROOT.glob("sql/**/*.sql")]
    orders = [(path.name, order) for path in sources for order in ORDER.findall(path.read_text())]
    terms = [(name, term) for name, order in orders for term in re.sub(BRACKETS, "", order).split(",")]

    assert len(terms) > 100
    assert [(name, term) for name, term in terms if not re.search(r"ASC|DESC|random|{ties}", term)] == []


@pytest.mark.both_versions
def test_rules_see_the_latest_decision_on_an_account(db, net, labeler):
    db.sql("SET default_order = 'DESC'")
    did = net.account()
    labeler.label(did, "spam", cts="2025-01-01T00:00:00.000Z")
    labeler.label(did, "spam", cts="2025-02-01T00:00:00.000Z", neg=True)
    db.capture(labeler)
    add_rule(db, "cleared", "account.negated_labels = ['spam']")

    assert db.column(f"SELECT rule FROM skywatch_try_rules('{net.post(did, 'hello')['uri']}')") == ["cleared"]


def test_the_report_is_the_same(db, tmp_path):
    db.sql("CALL skywatch_init()")
    db.sql(history(500))
    pages = []
    for order in ("ASC", "DESC"):
        db.sql(f"SET default_order = '{order}'")
        db.sql(f"CALL skywatch_report('{order}.html')")
        pages.append(re.sub(r"\d\d:\d\d", "", (tmp_path / f"{order}.html").read_text()))

    assert pages[0] == pages[1]

"""A database of schema version 1 stays whole and usable. test/fixtures/make_schema_1.py made the synthetic fixture."""

import gzip
import json

import pytest

from support.duck import Shell
from support.media import picture_post
from support.paths import ROOT
from support.pictures import png
from support.snapshot import columns_of, rows_of, snapshot

pytestmark = pytest.mark.both_versions

RECORDED = json.loads((ROOT / "test/fixtures/schema-1.json").read_text())


@pytest.fixture
def db(shell, tmp_path):
    packed = (ROOT / "test/fixtures/schema-1.duckdb.gz").read_bytes()
    (tmp_path / "test.duckdb").write_bytes(gzip.decompress(packed))
    db = shell()
    db.sql("CALL skywatch_init()")
    return db


def test_every_table_and_view_keeps_its_columns_and_rows(db):
    for name, recorded in RECORDED.items():
        assert recorded["columns"].items() <= columns_of(db, name).items(), name
        rows = rows_of(db, name, recorded["columns"])
        assert rows, name
        # An upgrade raises the version.
        assert rows == recorded["rows"] or name == "skywatch_schema", name


def test_it_has_all_that_a_new_database_has(db, shell):
    new = shell(database="new.duckdb")
    new.sql("CALL skywatch_init()")
    macros = (
        "SELECT function_name, parameters FROM duckdb_functions() WHERE function_type LIKE '%macro' AND NOT internal"
    )

    def layout(db):
        return {name: held["columns"] for name, held in snapshot(db).items()}, sorted(db.rows(macros))

    assert layout(db) == layout(new)
    assert db.rows("FROM skywatch_schema") == new.rows("FROM skywatch_schema")


def test_its_macros_work(db):
    assert db.value("SELECT skywatch_tokens('Free Cöins!')") == ["free", "coins"]
    assert db.value("SELECT skywatch_host('https://www.Example.test/page')") == "example.test"
    assert db.value("SELECT skywatch_set('bait')") == ["coins"]
    assert db.rows("SELECT skywatch_in_set('bait', 'coins'), skywatch_in_set('bait', 'quilt')") == [(True, False)]
    assert db.count("ozone_status_at('2020-01-01')") == 0
    assert db.count("ozone_status_at('infinity')") == len(RECORDED["ozone_subject_status"]["rows"])


def test_a_capture_adds_to_it(db, net, labeler):
    # Every simulated network hands out the same did:plc identifiers, and the fixture has some of them.
    post, cid = picture_post(net, png("new"), net.account(web=True))
    labeler.label(post, "new")
    last_id = db.value("SELECT max(id) FROM labels")

    db.capture(labeler)

    assert db.rows(f"SELECT uri, sig_status FROM labels WHERE id > {last_id}") == [(post["uri"], "valid")]
    assert db.count("labels") == len(RECORDED["labels"]["rows"]) + 1
    assert db.column(f"SELECT labels FROM labeled_posts WHERE uri = '{post['uri']}'") == [["new"]]
    assert db.column(f"SELECT state FROM blobs WHERE blob_cid = '{cid}'") == ["hashed"]


def test_it_can_be_exported(db):
    db.sql("CALL skywatch_export('dataset', labels := 'rude')")

    assert db.column("SELECT text FROM 'dataset/posts/*.parquet' ORDER BY text") == [
        "Only a fool would say no to this",
        "Voilà example.test",
    ]


def test_its_rule_can_be_backtested(db):
    score = "SELECT true_positives, false_positives, false_negatives FROM skywatch_backtest('coins')"
    assert db.rows(score) == [(2, 1, 1)]


def test_it_survives_export_database_and_import_database(db, tmp_path):
    db.sql("EXPORT DATABASE 'dump' (FORMAT parquet)")

    # 1.5 cannot open the files of 2.0, so this is the way back.
    with Shell("1.5.6", tmp_path, {}, database="new.duckdb", load=False) as new:
        new.sql("IMPORT DATABASE 'dump'")
        assert snapshot(new) == snapshot(db)

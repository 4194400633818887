"""skywatch_backup."""

import pytest

from support.duck import eventually


@pytest.mark.both_versions
def test_a_backup_is_one_moment_from_which_a_capture_resumes(db, shell, labeler, tmp_path):
    labeler.bulk(3000)
    labeler.set(replay_per_second=1000)
    db.start(labeler, "hydrate := false")
    eventually(lambda: db.count("labels"))

    (tmp_path / "kept/.it's.duckdb.skywatch-partial-killed").mkdir(parents=True)

    [row] = db.sql("CALL skywatch_backup('kept/it''s.duckdb')")

    [file] = (tmp_path / "kept").iterdir()
    assert row == {"path": str(file), "bytes": file.stat().st_size}
    eventually(lambda: db.count("labels") == 3000)
    labeler.set(replay_per_second=None)
    restored = shell(database=file)
    assert restored.count("labels") == restored.count("hydration") > 0
    restored.capture(labeler, "hydrate := false")
    assert restored.rows("SELECT count(*), count(DISTINCT id), count(DISTINCT seq) FROM labels") == [(3000,) * 3]
    assert db.column("SELECT database_name FROM duckdb_databases() WHERE NOT internal") == ["test"]


def test_it_replaces_a_file_only_when_told_to_and_never_an_open_one(db, shell, tmp_path):
    db.sql("CREATE TABLE mine AS SELECT 1 AS n")
    for name in ("old.duckdb", "old.duckdb.wal"):
        (tmp_path / name).write_text("earlier")
    (tmp_path / "link.duckdb").symlink_to("test.duckdb")

    assert "already exists" in db.error("CALL skywatch_backup('old.duckdb')")
    for path, words in [("link.duckdb", "in use"), (".", "is a folder"), ("s3://bucket/a", "not to S3")]:
        assert words in db.error(f"CALL skywatch_backup('{path}', overwrite := true)")
    db.sql("CALL skywatch_backup('old.duckdb', overwrite := true, dry_run := true)")
    assert (tmp_path / "old.duckdb").read_text() == "earlier"

    db.sql("CALL skywatch_backup('old.duckdb', overwrite := true)")
    assert shell(database="old.duckdb", load=False).count("mine") == 1


@pytest.mark.both_versions
def test_a_file_that_is_opened_read_only_can_be_backed_up(db, shell):
    db.sql("CALL skywatch_init()")
    db.close()
    shell(flags=["-readonly"]).sql("CALL skywatch_backup('copy.duckdb')")
    assert shell(database="copy.duckdb", load=False).count("labeled_posts") == 0

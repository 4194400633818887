"""A user's checkpoint may drop deleted rows, and so renumber the others, while a job writes."""

import pytest

from support.duck import SqlError
from support.watching import START, catch_up, start

WIDE_ROWS = f"SELECT {'text, ' * 12} FROM (SELECT md5(range::VARCHAR) AS text FROM range(50000))"


@pytest.mark.both_versions
def test_a_job_replaces_the_right_row_while_a_checkpoint_runs(db, net, firehose, author):
    def change(status):
        net.set_account(author, status=status)
        catch_up(db, firehose)

    db.sql("SET checkpoint_threshold = '1GB'")
    db.sql("SET threads = 1")
    net.post(author, "sampled")
    start(db, firehose, START, "sample := 1")
    for _ in range(3):
        change("deactivated")
        # This keeps the checkpoint busy before it comes to `accounts`.
        db.sql(f"CREATE OR REPLACE TABLE a AS {WIDE_ROWS}")
        db.send("CHECKPOINT")
        net.set_account(author, status="takendown")
        try:
            db.result()
        except SqlError as error:
            assert "other write transactions" in str(error)
        catch_up(db, firehose)

        assert db.rows("SELECT did, status FROM accounts") == [(author, "takendown")]


@pytest.mark.both_versions
def test_a_script_that_runs_again_and_again_does_not_bloat_the_file(shell, net, labeler, tmp_path):
    sizes = []
    for _ in range(6):
        labeler.label(net.post(net.account(), "a synthetic post"), "spam")
        db = shell()
        db.start(labeler, "duration := INTERVAL '600 milliseconds'")
        assert db.close() == 0
        sizes.append((tmp_path / "test.duckdb").stat().st_size)

    assert max(sizes[3:]) < 1.2 * max(sizes[:3]), sizes
    assert shell().column("FROM skywatch_schema") == [2]


def test_calls_beside_a_background_job_do_not_bloat_it_either(db, net, labeler, author, tmp_path):
    db.start(labeler)
    size = (tmp_path / "test.duckdb").stat().st_size

    rule = "kind := 'post', condition := 'length(text) = 0', action := 'flag', value := 'empty'"
    for number in range(8):
        db.sql(f"CALL skywatch_hydrate('{net.post(author)['uri']}')")
        db.sql(f"CALL skywatch_add_rule('rule_{number}', {rule})")

    assert (db.count("posts"), db.count("rules"), (tmp_path / "test.duckdb").stat().st_size) == (8, 8, size)

"""Two shards' mirror, read by PySpark, equals one whole capture."""

from collections import Counter

import pytest

from support.duck import Shell
from support.mirror import COMPARED, TABLES, capture_and_publish, populate
from support.paths import DUCKDB_VERSIONS
from support.simnet import Network

# Both engines spell a value the same way, so that the whole capture can be read without Parquet in between.
IN_DUCKDB = {"TIMESTAMP": "epoch_us({})", "BLOB": "hex({})", "JSON": "{}::VARCHAR"}
IN_SPARK = {"timestamp_ntz": "timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', {})", "binary": "hex({})"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds whole.duckdb, and the mirror of two shards that ran on different versions."""
    folder = tmp_path_factory.mktemp("captures")
    with Network() as net:
        labeler = net.labeler()
        populate(net, labeler)
        capture_and_publish(DUCKDB_VERSIONS[0], folder, net, labeler, "whole", "unused")
        for number, version in enumerate(DUCKDB_VERSIONS, 1):
            capture_and_publish(version, folder, net, labeler, f"shard{number}", "mirror", f"shard := '{number}/2'")
    return folder


@pytest.fixture(scope="module")
def whole(folder):
    with Shell(DUCKDB_VERSIONS[0], folder, {}, "whole.duckdb", load=False) as db:
        yield db


def spelled(columns, spellings):
    return [f"{spellings.get(kind, '{}').format(name)} AS {name}" for name, kind, *_ in columns]


@pytest.mark.parametrize("table", COMPARED)
def test_two_shards_mirror_equals_one_whole_capture(spark, whole, folder, table):
    columns = spelled(whole.rows(f"DESCRIBE SELECT {COMPARED[table]} FROM {table}"), IN_DUCKDB)
    expected = whole.rows(f"SELECT {', '.join(columns)} FROM {table}")

    mirror = spark.read.parquet(str(folder / "mirror" / table)).select(COMPARED[table].split(", "))
    found = mirror.selectExpr(spelled(mirror.dtypes, IN_SPARK)).collect()

    assert expected
    assert Counter(map(tuple, found)) == Counter(expected)


def test_the_day_is_a_partition_column(spark, whole, folder):
    days = spark.read.parquet(str(folder / "mirror/labels")).groupBy("day").count().collect()

    expected = dict(whole.rows("SELECT cts::DATE, count(*) FROM labels GROUP BY ALL"))
    assert {day.isoformat(): count for day, count in days} == expected


@pytest.mark.parametrize("table", sorted(set(TABLES) - set(COMPARED)))
def test_an_empty_table_has_its_columns(spark, folder, table):
    assert spark.read.parquet(str(folder / "mirror" / table)).select("subject").collect() == []

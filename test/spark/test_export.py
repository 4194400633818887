"""An export with all its optional columns, read by PySpark."""

from support.duck import Shell
from support.paths import DUCKDB_VERSIONS
from support.pictures import png
from support.simnet import Network, images


def test_spark_reads_an_export(spark, tmp_path):
    with Network() as net, Shell(DUCKDB_VERSIONS[0], tmp_path, net.settings() | {"HYDRATE_BLOBS": "true"}) as db:
        labeler = net.labeler()
        for number in range(30):
            author = net.account()
            labeler.label(net.post(author, str(number), embed=images(net.blob(author, png(number)))))
        db.capture(labeler)
        db.sql("CALL skywatch_export('dataset', images := true, context := true)")

    rows = spark.read.parquet(str(tmp_path / "dataset/posts")).collect()

    found = {row.text: (row.labels, bytes(row.image.bytes), row.parent_text) for row in rows}
    assert found == {str(number): (["spam"], png(number), None) for number in range(30)}

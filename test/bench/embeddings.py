"""A real ONNX text embedder in the product, against onnxruntime on the same texts."""

import json
import random
import time
from collections.abc import Iterator

from bench.harness import TIMEOUT, Bench, Row, cpu_timed, expect, under
from support import onnx_models as models
from support.duck import quote
from support.simnet import Network


def synthetic_posts(count: int) -> list[str]:
    """From 3 to 60 of the model's own words."""
    vocabulary = json.loads((models.MINILM_FOLDER / "tokenizer.json").read_text())["model"]["vocab"]
    words, chance = [word for word in vocabulary if word.isascii() and word.isalpha()][:5000], random.Random(1)
    return [" ".join(chance.choices(words, k=chance.randint(3, 60))) for _ in range(count)]


def measure(bench: Bench) -> Iterator[Row]:
    expect(f"{models.MINILM} is downloaded", models.has_minilm(), True)
    texts, file = synthetic_posts(bench.scaled(2000, least=20)), bench.folder / "texts.txt"
    file.write_text("\n".join(texts))
    reference = models.Reference(models.MINILM_FOLDER, "onnx/model.onnx")
    reference.texts(texts[:16])
    start = time.process_time()
    expected = [output.mean(0) for output in reference.texts(texts)]
    baseline = time.process_time() - start

    with Network() as net, bench.shell(net, bench.folder / "onnx.duckdb") as db:
        db.sql(f"CALL skywatch_add_model('minilm', {quote(models.MINILM_FOLDER)})", TIMEOUT)
        db.sql(
            f"CREATE TEMP TABLE texts AS SELECT unnest(split(content, chr(10))) AS text FROM read_text({quote(file)})"
        )
        db.sql("SELECT len(skywatch_embed('minilm', 'loads the model'))", TIMEOUT)
        embed = "CREATE TEMP TABLE vectors AS SELECT text, skywatch_embed('minilm', text) AS vector FROM texts"
        seconds, _ = cpu_timed(db, embed)
        found = dict(db.rows("SELECT text, vector::VARCHAR FROM vectors"))

    least = min(models.cosine(json.loads(found[text]), one) for text, one in zip(texts, expected, strict=True))
    work = f"`skywatch_embed` with all-MiniLM-L6-v2, {len(texts):,} texts of 3 to 60 words"
    against = f"onnxruntime on one thread, in sorted batches of 16: {baseline:.1f} s"
    yield under(f"{work}: CPU time", seconds / baseline, 1.5, "×", f"{seconds:.1f} s", against)
    yield Row("The same: the least cosine with onnxruntime", "", "", f"{least:.6f}", "0.999 or more", least >= 0.999)

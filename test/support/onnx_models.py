"""Small seeded ONNX models in Hugging Face's layouts, one real model, and what onnxruntime makes of them.

Run as a program, it downloads the real model into the cache. No test does that.
"""

import io
import json
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper
from PIL import Image
from tokenizers import Tokenizer

from support.paths import CACHE

MINILM = "Xenova/all-MiniLM-L6-v2"
MINILM_FOLDER = CACHE / "models" / MINILM
MINILM_FILES = ["config.json", "tokenizer.json", "tokenizer_config.json", "onnx/model.onnx"]
SPAM_WORDS = ["free", "coins", "buy", "followers", "win", "prize"]
OTHER_WORDS = ["a", "the", "cat", "dog", "sat", "on", "mat", "hello", "good", "morning"]
VOCABULARY = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", *SPAM_WORDS, *OTHER_WORDS]
MOST_TOKENS = 32
SIDE = 32
PREPROCESSOR = {
    "size": {"shortest_edge": 36},
    "crop_size": {"height": SIDE, "width": SIDE},
    "do_center_crop": True,
    "resample": 3,
    "do_normalize": True,
    "image_mean": [0.485, 0.456, 0.406],
    "image_std": [0.229, 0.224, 0.225],
}
node = helper.make_node


def floats(name, shape):
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


def integers(name, shape):
    return helper.make_tensor_value_info(name, TensorProto.INT64, shape)


def save(folder, nodes, inputs, output, weights, settings, file="model.onnx", external=False):
    """Writes a graph, and each of `settings` as a JSON file."""
    folder = Path(folder)
    arrays = {name: np.asarray(array) for name, array in weights.items()}
    tensors = [
        numpy_helper.from_array(array.astype(np.float32) if array.dtype.kind == "f" else array, name)
        for name, array in arrays.items()
    ]
    graph = helper.make_graph(nodes, "synthetic", inputs, [output], tensors)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    for name in [file, *settings]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    outside = {"save_as_external_data": True, "location": f"{Path(file).name}_data", "size_threshold": 256}
    onnx.save(model, folder / file, **(outside if external else {}))
    for name, content in settings.items():
        (folder / name).write_text(json.dumps(content))
    return folder


def tokenizer_json():
    """As BERT's, with the fixed padding that many exports have."""
    pieces = {"unk_token": "[UNK]", "continuing_subword_prefix": "##", "max_input_chars_per_word": 100}
    cleaning = {"clean_text": True, "handle_chinese_chars": True, "strip_accents": None, "lowercase": True}
    padding = {"direction": "Right", "pad_to_multiple_of": None, "pad_id": 0, "pad_type_id": 0, "pad_token": "[PAD]"}
    return {
        "version": "1.0",
        "truncation": {"direction": "Right", "max_length": MOST_TOKENS, "strategy": "LongestFirst", "stride": 0},
        "padding": {"strategy": {"Fixed": MOST_TOKENS}, **padding},
        "added_tokens": [],
        "normalizer": {"type": "BertNormalizer", **cleaning},
        "pre_tokenizer": {"type": "BertPreTokenizer"},
        "post_processor": {"type": "BertProcessing", "sep": ["[SEP]", 3], "cls": ["[CLS]", 2]},
        "decoder": None,
        "model": {"type": "WordPiece", **pieces, "vocab": {word: id for id, word in enumerate(VOCABULARY)}},
    }


def text_inputs(shape):
    return [integers(name, list(shape)) for name in ("input_ids", "attention_mask")]


def text_classifier(folder, classes=("ham", "spam"), shape=("batch", "tokens"), config=None, **layout) -> Path:
    """Its second class is over 0.9 for a text with two of `SPAM_WORDS`, and under 0.1 for a short one with none."""
    table = np.random.default_rng(1).normal(0, 0.03, (len(VOCABULARY), 8))
    table[[VOCABULARY.index(word) for word in SPAM_WORDS], 1] += 4
    table[VOCABULARY.index("[CLS]"), 0] += 4
    nodes = [
        node("Gather", ["table", "input_ids"], ["vectors"]),
        node("Cast", ["attention_mask"], ["mask"], to=TensorProto.FLOAT),
        node("Unsqueeze", ["mask", "last"], ["column"]),
        node("Mul", ["vectors", "column"], ["masked"]),
        node("ReduceSum", ["masked", "second"], ["sum"], keepdims=0),
        node("MatMul", ["sum", "head"], ["logits"]),
    ]
    weights = {"table": table, "last": [2], "second": [1], "head": np.eye(8, len(classes))}
    config = {"id2label": dict(enumerate(classes)), **(config or {})}
    settings = {"tokenizer.json": tokenizer_json(), "config.json": config}
    output = floats("logits", [shape[0], len(classes)])
    return save(folder, nodes, text_inputs(shape), output, weights, settings, **layout)


def text_embedder(folder, pooling=None, shape=("batch", "tokens"), **layout) -> Path:
    """A vector for each token. `pooling` is a mode of sentence-transformers, such as cls_token."""
    table = np.random.default_rng(2).normal(0, 1, (len(VOCABULARY), 16))
    nodes = [node("Gather", ["table", "input_ids"], ["vectors"]), node("Tanh", ["vectors"], ["last_hidden_state"])]
    settings = {"tokenizer.json": tokenizer_json()}
    settings |= {"1_Pooling/config.json": {f"pooling_mode_{pooling}": True}} if pooling else {}
    output = floats("last_hidden_state", [*shape, 16])
    return save(folder, nodes, text_inputs(shape), output, {"table": table}, settings, **layout)


def image_embedder(folder) -> Path:
    """Its 32 numbers go mostly by an image's colours, and a little by its detail."""
    chance = np.random.default_rng(3)
    kernels = chance.normal(0, 1, (8, 3, 1, 1)) / 9 + chance.normal(0, 0.03, (8, 3, 3, 3))
    nodes = [
        node("Conv", ["pixel_values", "kernels"], ["maps"], kernel_shape=[3, 3], strides=[2, 2], pads=[1, 1, 1, 1]),
        node("Tanh", ["maps"], ["bounded"]),
        node("AveragePool", ["bounded"], ["quarters"], kernel_shape=[8, 8], strides=[8, 8]),
        node("Flatten", ["quarters"], ["image_embeds"]),
    ]
    inputs, output = [floats("pixel_values", ["batch", 3, SIDE, SIDE])], floats("image_embeds", ["batch", 32])
    return save(folder, nodes, inputs, output, {"kernels": kernels}, {"preprocessor_config.json": PREPROCESSOR})


def image_classifier(folder) -> Path:
    """Its classes are normal and red. The second is over 0.9 for a red image, and under 0.1 for a green or blue one."""
    head = np.array([[0, 2], [0, -1], [0, -1]]) + np.random.default_rng(4).normal(0, 0.02, (3, 2))
    nodes = [
        node("GlobalAveragePool", ["pixel_values"], ["means"]),
        node("Flatten", ["means"], ["colour"]),
        node("MatMul", ["colour", "head"], ["logits"]),
    ]
    inputs, output = [floats("pixel_values", ["batch", 3, "height", "width"])], floats("logits", ["batch", 2])
    settings = {"preprocessor_config.json": PREPROCESSOR, "config.json": {"id2label": {0: "normal", 1: "red"}}}
    return save(folder, nodes, inputs, output, {"head": head}, settings)


def has_minilm() -> bool:
    return all((MINILM_FOLDER / name).is_file() for name in MINILM_FILES)


def minilm() -> Path:
    import pytest  # The benchmarks use this module without it.

    if not has_minilm():
        pytest.skip(f"{MINILM} has not been downloaded; `make test-models` does that")
    return MINILM_FOLDER


class Reference:
    """Runs a model with onnxruntime on one thread, after Hugging Face's tokenizer or Pillow."""

    def __init__(self, folder, file="model.onnx"):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(folder / file, options)
        if (folder / "tokenizer.json").exists():
            settings = json.loads((folder / "tokenizer.json").read_text()) | {"padding": None}
            self.tokenizer = Tokenizer.from_str(json.dumps(settings)).compile()

    def texts(self, texts, batch_size=16):
        """The output for each text, without padding. Batches are sorted by length, as is best for its speed."""
        tokens = [list(self.tokenizer.encode(text).ids) for text in texts]
        order, results = sorted(range(len(texts)), key=lambda index: len(tokens[index])), {}
        for start in range(0, len(order), batch_size):
            batch = order[start : start + batch_size]
            ids, mask = np.zeros((2, len(batch), len(tokens[batch[-1]])), np.int64)
            for row, index in enumerate(batch):
                ids[row, : len(tokens[index])], mask[row, : len(tokens[index])] = tokens[index], 1
            feed = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
            outputs = self.session.run(None, {port.name: feed[port.name] for port in self.session.get_inputs()})[0]
            for index, output in zip(batch, outputs, strict=True):
                results[index] = output[: len(tokens[index])] if output.ndim == 2 else output
        return [results[index] for index in range(len(texts))]

    def image(self, file: bytes):
        """The output for an image, prepared as `PREPROCESSOR` says."""
        image = Image.open(io.BytesIO(file)).convert("RGB")
        size = [PREPROCESSOR["size"]["shortest_edge"] * side // min(image.size) for side in image.size]
        left, top = ((side - SIDE) // 2 for side in size)
        image = image.resize(size, Image.Resampling.BICUBIC).crop((left, top, left + SIDE, top + SIDE))
        samples = (np.asarray(image) / 255 - PREPROCESSOR["image_mean"]) / PREPROCESSOR["image_std"]
        return self.session.run(None, {"pixel_values": samples.transpose(2, 0, 1)[None].astype(np.float32)})[0][0]


def cosine(one, other) -> float:
    return float(np.dot(one, other) / np.linalg.norm(one) / np.linalg.norm(other))


def softmax(logits):
    powers = np.exp(logits - np.max(logits))
    return powers / powers.sum()


def download() -> None:
    """A failure is no error, since the tests that need the model then show as skipped."""
    from huggingface_hub import snapshot_download

    try:
        snapshot_download(MINILM, allow_patterns=MINILM_FILES, local_dir=MINILM_FOLDER)
    except Exception as error:
        print(f"note: {MINILM} could not be downloaded, so its tests are skipped: {error}", file=sys.stderr)


if __name__ == "__main__" and not has_minilm():
    download()

"""skywatch_facets against @atproto/api, on generated texts."""

import json
import os
import random
import re
import subprocess
from pathlib import Path

from support.duck import Shell

HOME = Path(os.environ.get("REFNET_HOME") or Path.home() / ".cache/skywatch-refnet")
WORDS = [
    "word",
    "Café",
    "日本語",
    "한국어",
    "привет",
    "مرحبا",
    "שלום",
    "हिन्दी",
    "ไทย",
    "ελλάς",
    "e\u0301",
    "1",
    "2024",
    "٣",
]
WORDS += ["😀", "👩\u200d🚀", "🇵🇹", "\ufe0f\u20e3", "𠮷", "abc", "BRK.B", "x" * 63, "🦋" * 64]
NAMES = [
    "example.com",
    "A.b.co.uk",
    "readme.md",
    "1a.org",
    "a.COM",
    "a.nosuchtld",
    "alice.test",
    "a.co.za",
    "a.ck",
    "e.g.",
]
NAMES += ["my-name.bsky.social", "https://a.com", "http://例え.jp/道", "HTTPS://a.com", "a.io/x_(y)?q=1#z", "a.onion"]
SIGNS = ["", "", "@", "@", "#", "#", "＃", "$", "(", "(@", "($", "(#", "##", '"']
MARKS = [*".,;:!?)(_-'’\"/$#@…。、؟+", "...", ").", "\u00ad", "\u200b", "\u200c", "\u2060", "\u20e2"]
SPACES = [*"      \n\t\r", "", "\u00a0", "\u3000", "\u200a", "\u2028", "\ufeff", "\u0085", "\u001f"]
# A bare domain with a hyphen is meant to differ.
HYPHENATED = re.compile(r"(?<![@#A-Za-z0-9./-])[A-Za-z][A-Za-z0-9.]*-")


def generated(seed, count):
    chance = random.Random(seed)

    def word():
        body = chance.choices(chance.choice([WORDS, NAMES, WORDS + MARKS]), k=chance.choice([1, 1, 1, 2]))
        marks = chance.choices(MARKS, k=chance.choice([0, 0, 1, 2]))
        return "".join([chance.choice(SIGNS), *body, *marks, chance.choice(SPACES)])

    texts = ("".join(word() for _ in range(chance.randint(1, 6))).removesuffix(" ") for _ in range(count))
    return [text for text in texts if not HYPHENATED.search(text)]


def found_by_reference(texts):
    command = [HOME / "node", "--input-type=module", "-e", Path(__file__).with_name("facets.mjs").read_text()]
    done = subprocess.run(command, cwd=HOME, input=json.dumps(texts).encode(), capture_output=True, check=True)
    return [[tuple(facet) for facet in facets] for facets in json.loads(done.stdout)]


def test_the_same_facets_are_found_in_many_scripts(version, tmp_path):
    texts = generated(version, 20_000)
    lines = (json.dumps({"id": number, "text": text}) for number, text in enumerate(texts))
    (tmp_path / "texts.json").write_text("\n".join(lines))
    expected, found = found_by_reference(texts), [[] for _ in texts]

    # Nothing here contacts a host, so the defaults can be left in place.
    with Shell(version, tmp_path, {}) as db:
        facets = "SELECT id, unnest(skywatch_facets(text)) AS facet FROM 'texts.json'"
        columns = "id, facet.type, facet.value, facet.byte_start, facet.byte_end"
        for number, *facet in db.rows(f"SELECT {columns} FROM ({facets}) ORDER BY id, facet.byte_start"):
            found[number].append(tuple(facet))

    assert [row for row in zip(texts, found, expected, strict=True) if row[1] != row[2]][:5] == []
    kinds = [facet[0] for facets in expected for facet in facets]
    assert min(kinds.count(kind) for kind in ("mention", "link", "tag")) > 500

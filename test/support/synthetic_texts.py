"""Seeded synthetic posts of two kinds, which share most of their words and are no copies of each other."""

import random
from itertools import product

from support.duck import quote

LABELER = "did:web:labeler.test"
COMMON = ["".join(parts) for parts in product("bdklmnrst", "aeiou", ["la", "mo", "ni", "ru", "te"])]
BAIT = ["airdrop", "jackpot", "giveaway", "bonus", "winner", "crypto", "wallet", "prize", "profit", "claim"]
PLAIN = ["garden", "morning", "coffee", "walking", "reading", "weather", "cooking", "music", "friends", "river"]


def texts(count, is_spam, seed=0):
    draw = random.Random(f"{seed} {is_spam}")
    for _ in range(count):
        words = draw.sample(COMMON, 9) + draw.sample(BAIT if is_spam else PLAIN, 3)
        yield " ".join(draw.sample(words, len(words)))


def corpus(positives=150, negatives=250):
    return [(text, True) for text in texts(positives, True)] + [(text, False) for text in texts(negatives, False)]


def store_table(db, rows, name="corpus"):
    """Each row gets a number from 0, and the URI of a post by an author of its own."""
    values = ", ".join(f"({number}, {quote(text)}, {is_spam})" for number, (text, is_spam) in enumerate(rows))
    db.sql(f"""CREATE OR REPLACE TABLE {name} AS
        SELECT *, 'did:web:' || number || '.test' AS did, 'at://' || did || '/app.bsky.feed.post/1' AS uri
        FROM (VALUES {values}) AS given(number, text, positive)""")


def store_posts(db, rows=None):
    """As posts, of which the positives are labeled spam. The table `corpus` has them too."""
    db.sql("CALL skywatch_init()")
    store_table(db, rows or corpus())
    db.sql(f"""INSERT INTO posts BY NAME SELECT uri, did, text, TIMESTAMP '2025-01-01' AS created_at FROM corpus;
        INSERT INTO labels BY NAME
        SELECT uri, 'spam' AS val, TIMESTAMP '2025-01-02' AS cts, '{LABELER}' AS src FROM corpus WHERE positive""")


def train(db, *arguments, name="spam"):
    [row] = db.sql(f"FROM skywatch_train({', '.join([quote(name), *(arguments or ['label := ' + quote('spam')])])})")
    return row

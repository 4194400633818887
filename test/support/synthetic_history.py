"""A synthetic history of five labelers over twelve weeks, written straight into the tables. Nothing in it is real.

The capture begins after two weeks, with a replay that has only the negation of each label that was retracted by then.

`PYTHONPATH=test python -m support.synthetic_history [POSTS]` prints it as SQL, to be run after skywatch_init().
With `--picture docs/report.png` instead, it takes the manual's picture of its report.
Every choice comes from an MD5, so the history is the same on each run and in each version of DuckDB.
"""

import base64
import io
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from support.browser import Browser
from support.duck import Shell
from support.inserts import insert_sql
from support.paths import DUCKDB_VERSIONS
from support.simnet import Network

DICE = """
CREATE TEMP MACRO dice(what, n) AS (('0x' || md5(what || n)[:8])::UBIGINT + 0.5)::DOUBLE / 4294967296;
CREATE TEMP MACRO pick(items, roll) AS items[1 + floor(roll * len(items))::INTEGER];
CREATE TEMP MACRO later(moment, seconds) AS moment + to_microseconds((seconds * 1e6)::BIGINT);
CREATE TEMP MACRO heard(moment) AS greatest(later(moment, 1), TIMESTAMP '2025-07-21');
CREATE TEMP MACRO made_up_did(name) AS 'did:plc:' || translate(md5('did' || name)[:24], '0189', 'wxyz')
"""

CAST = """
CREATE TEMP TABLE made_up_labelers AS
SELECT *, made_up_did(handle) AS src FROM (VALUES
    ('watchtower.example', 0.85, 1), ('lighthouse.example', 0.4, 6), ('spamtrap.example', 0.25, 0.2),
    ('commons.example', 0.14, 40), ('nightshift.example', 0.06, 15)
) t(handle, reach, slowness);

CREATE TEMP TABLE made_up_values AS FROM (VALUES
    ('spam', 0, 0.3, 0.02, 12), ('scam', 0.3, 0.46, 0.04, 90), ('rude', 0.46, 0.62, 0.14, 2400),
    ('engagement-bait', 0.62, 0.74, 0.07, 45), ('misleading', 0.74, 0.84, 0.19, 14000),
    ('impersonation', 0.84, 0.91, 0.09, 30000), ('graphic-media', 0.91, 0.96, 0.05, 6),
    ('spoiler', 0.96, 0.985, 0.11, 700), ('off-topic', 0.985, 1, 0.23, 5000)
) t(val, low, high, retraction_rate, usual_seconds);

INSERT INTO labelers (did, handle, handle_verified) SELECT src, handle, true FROM made_up_labelers
"""

# One post in ten is part of a campaign: a burst of a few days with one text and slightly altered copies of one picture.
POSTS = """
CREATE TEMP TABLE made_up_posts AS
WITH drawn AS (
    SELECT n,
        CASE WHEN dice('campaign?', n) < 0.1 THEN floor(6 * dice('campaign', n) ** 2)::INTEGER END AS campaign,
        CASE WHEN campaign IS NULL THEN floor(84 * dice('day', n) ** 0.8)
            ELSE [58, 23, 71, 9, 40, 33][campaign + 1] + floor(5 * dice('day', n) ** 2) END AS day,
        CASE WHEN campaign IS NULL THEN dice('value', n) ELSE [0.4, 0.1, 0.1, 0.7, 0.4, 0.9][campaign + 1] END AS topic,
        made_up_did(coalesce(campaign || '/' || floor(dice('author', n) * 240 / (campaign + 1)),
            floor(dice('author', n) * {posts} / 3)::VARCHAR)) AS did,
        dice('fate', n) ** CASE WHEN day < 14 THEN 0.5 ELSE 1 END AS fate
    FROM range({posts}) t(n)
)
SELECT n, campaign, did, val, 'at://' || did || '/app.bsky.feed.post/' || md5('rkey' || n)[:13] AS uri,
    later(TIMESTAMP '2025-07-07', 86400 * (day + dice('hour', n))) AS created_at,
    coalesce([
        'Your account was chosen for a synthetic prize. Claim it before midnight at prize.example',
        'Ten thousand synthetic followers by tomorrow, no password needed',
        'I made a synthetic fortune from my kitchen table, ask me how',
        'Repost this synthetic message if you remember dial-up',
        'Synthetic support here: your wallet needs to be verified again',
        'This is my new synthetic account, the old one was locked'
    ][campaign + 1], 'A synthetic post about ' || md5('text' || n)) AS text,
    CASE WHEN fate < 0.81 THEN 'ok' WHEN fate < 0.91 THEN 'not_found' WHEN fate < 0.97 THEN 'account_inactive'
        WHEN fate < 0.985 THEN 'pending' WHEN fate < 0.996 THEN 'failed' ELSE 'refused' END AS state
FROM drawn JOIN made_up_values ON topic >= low AND topic < high;

INSERT INTO posts (uri, did, text, created_at, fetched_at, origin)
SELECT uri, did, text, created_at, heard(created_at), 'fetched' FROM made_up_posts WHERE state = 'ok'
UNION ALL
SELECT 'at://' || did || '/app.bsky.feed.post/' || n, did, 'A sampled synthetic post', created_at, created_at, 'sample'
FROM (
    SELECT n, made_up_did('sampled' || n) AS did,
        later(TIMESTAMP '2025-07-21', 70 * 86400 * dice('sampled', n)) AS created_at
    FROM range(2 * {posts}) t(n)
);

INSERT INTO subject_history (subject, attempted_at, state, reason)
SELECT uri, heard(created_at), state, CASE state
    WHEN 'not_found' THEN 'the PDS has no such record: it was deleted or taken down'
    WHEN 'account_inactive' THEN pick(['the account is takendown', 'the account is takendown',
        'the account is deactivated', 'the account is deleted'], dice('why', n))
    WHEN 'failed' THEN 'https://pds.example timed out'
    WHEN 'refused' THEN 'refused home.example: its address is not public' END
FROM made_up_posts;

INSERT INTO deletions (subject, reason, erased, noticed_at)
SELECT uri, pick(['deleted', 'deleted', 'deleted', 'account_inactive'], dice('gone', n)), false,
    later(created_at, 86400)
FROM made_up_posts WHERE state = 'ok' AND dice('gone?', n) < 0.03
"""

# Every post is labeled, and most labelers that see it choose the same value. Delays are log-logistic.
BLOBS = """
SELECT uri AS post_uri, did, 'synthetic-' || md5(picture) AS blob_cid, 'image' AS kind, 'image/jpeg' AS mimetype,
    outcome AS state,
    CASE WHEN outcome = 'hashed' THEN sha256(coalesce('campaign' || campaign, picture))[:62] || md5(picture)[:2] END
        AS pdq,
    CASE WHEN outcome = 'hashed' THEN 100 END AS pdq_quality
FROM (
    SELECT *, coalesce(campaign || '/' || floor(dice('copy', n) * 40 / (campaign + 1)), n::VARCHAR) AS picture,
        CASE WHEN dice('blob', n) < 0.95 THEN 'hashed' WHEN dice('blob', n) < 0.99 THEN 'not_found'
            ELSE 'failed' END AS outcome
    FROM made_up_posts
    WHERE state = 'ok' AND dice('picture?', n) < CASE WHEN campaign IS NULL THEN 0.2 ELSE 0.7 END
)
"""

LABELS = """
CREATE TEMP TABLE made_up_labels AS
WITH seen AS (
    SELECT n, uri, src, created_at, slowness, dice('delay' || handle, n) AS haste,
        CASE WHEN dice('differs' || handle, n) < 0.1 + slowness / 100
            THEN pick(['spam', 'rude', 'misleading', 'scam'], dice('instead' || handle, n)) ELSE val END AS val
    FROM made_up_posts, made_up_labelers
    WHERE dice(handle, n) < reach OR (reach > 0.5 AND dice('lighthouse.example', n) >= 0.4)
)
SELECT uri, src, val, later(created_at, least(usual_seconds * slowness * haste / (1 - haste), 9 * 86400)) AS cts,
    CASE WHEN dice('retracted' || src, n) < retraction_rate * slowness ** 0.15
        THEN later(cts, 60 + 86400 * sqrt(slowness) * dice('appeal', uri) ** 2) END AS retracted_at
FROM seen JOIN made_up_values USING (val);

INSERT INTO labels (uri, src, val, neg, cts, seq, sig_status, received_at)
SELECT *, row_number() OVER (PARTITION BY src ORDER BY cts, uri), 'unsigned', heard(cts)
FROM (
    SELECT uri, src, val, false, cts FROM made_up_labels WHERE retracted_at IS NULL OR retracted_at > heard(cts)
    UNION ALL
    SELECT uri, src, val, true, retracted_at FROM made_up_labels WHERE retracted_at IS NOT NULL
)
ORDER BY cts
"""

RULES = """
INSERT INTO rules (name, kind, condition, action, value, mode) VALUES
    ('prizes', 'post', $$contains(text, 'prize')$$, 'label', 'scam', 'live'),
    ('followers', 'post', $$contains(text, 'followers')$$, 'label', 'spam', 'shadow');

INSERT INTO rule_actions (rule, subject, action, value, state, destination, created_at)
SELECT ['prizes', 'followers'][campaign + 1], uri, 'label', val,
    if(campaign = 1, 'shadow', if(dice('held', n) < 0.05, 'skipped', 'sent')), if(campaign = 0, 'ozone', NULL),
    created_at
FROM made_up_posts WHERE campaign < 2;

INSERT INTO rule_totals (rule, events, matches, errors, missed, microseconds)
SELECT rule, 200 * (SELECT count(*) FROM made_up_posts), count(*), 0, 0, 0 FROM rule_actions GROUP BY rule
"""


def history(posts=20_000):
    """The SQL that fills the tables. It runs once on a connection, and leaves temporary tables named made_up_*."""
    return ";\n".join(
        part.strip() for part in (DICE, CAST, POSTS.format(posts=posts), insert_sql("blobs", BLOBS), LABELS, RULES)
    )


def take_picture(path, width=1120):
    """Saves the top of this history's report as a PNG."""
    with Network() as net, TemporaryDirectory() as folder, Shell(DUCKDB_VERSIONS[0], folder, net.settings()) as db:
        db.sql("CALL skywatch_init()")
        db.sql(history())
        db.sql("CALL skywatch_report('report.html')")
        with Browser(folder) as browser:
            page = browser.open(Path(folder, "report.html"), width=width)
            [height] = page.each("#lifetimes", "Math.ceil(e.getBoundingClientRect().bottom) + 16")
            clip = {"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
            taken = page.call("Page.captureScreenshot", captureBeyondViewport=True, clip=clip)
    picture = Image.open(io.BytesIO(base64.b64decode(taken["data"]))).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--picture"]:
        take_picture(sys.argv[2])
    else:
        print(history(*map(int, sys.argv[1:])) + ";")

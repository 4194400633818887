-- Fills version 1's tables from skywatch-tail's, which have been set aside as skywatch_tail_*.
-- Blobs and the work queue need keys that SQL cannot compute, so the extension fills them from the
-- lists at the end.

INSERT INTO labels BY NAME SELECT * REPLACE (coalesce(neg, false) AS neg) FROM skywatch_tail_labels ORDER BY id ASC;
INSERT INTO posts BY NAME FROM skywatch_tail_posts;
INSERT INTO profiles BY NAME FROM skywatch_tail_profiles;

INSERT INTO takedowns BY NAME
SELECT src, regexp_replace(uri, '^at://([^/]+)$', '\1') AS uri, val, neg, cts, exp
FROM labels
WHERE val IN ('!takedown', '!suspend');

-- It stored lists and profile records as posts with no text. They stay, and are fetched again properly.
CREATE TABLE skywatch_tail_subjects AS
SELECT subject, bool_or(is_stored) AS is_stored, bool_or(is_whole) AS is_whole
FROM (
    SELECT uri AS subject, false AS is_stored, false AS is_whole FROM labels
    UNION ALL SELECT uri, true, uri LIKE 'at://%/app.bsky.feed.post/%' FROM posts
    UNION ALL SELECT did, true, true FROM profiles
)
GROUP BY subject;

CREATE TABLE skywatch_tail_authors AS SELECT did FROM posts UNION SELECT did FROM profiles;

CREATE TABLE skywatch_tail_embeds AS
SELECT uri, did, embeds::VARCHAR AS embeds FROM posts WHERE embeds IS NOT NULL;

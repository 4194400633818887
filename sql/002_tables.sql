-- Schema version 2: its tables, filled from version 1's. The tables that they replace become views.

-- No ALTER TABLE: after a kill, DuckDB 1.5 cannot replay one on a table that has a function as a default.

-- The fields as sent of each label that is not in the usual form: version 1, times such as 2025-01-02T03:04:05.678Z,
-- and no `neg: false`.
CREATE TABLE label_fields (fingerprint BIGINT NOT NULL, ver BIGINT, cts VARCHAR, exp VARCHAR, neg BOOLEAN);

-- The events that were last read from Jetstream, a row for each batch, so that an overlap counts none twice.
CREATE TABLE jetstream_seen (reached TIMESTAMP NOT NULL, fingerprints BLOB NOT NULL);

-- The very fields that were signed, of which a NULL one was left out. Labels from before this version count as usual.
CREATE VIEW signed_labels AS
SELECT id, if(f.fingerprint IS NULL, 1, f.ver) AS ver, src, uri, cid, val,
    if(f.fingerprint IS NULL, nullif(l.neg, false), f.neg) AS neg,
    coalesce(f.cts, strftime(l.cts, '%Y-%m-%dT%H:%M:%S.%gZ')) AS cts,
    coalesce(f.exp, strftime(l.exp, '%Y-%m-%dT%H:%M:%S.%gZ')) AS exp,
    sig, sig_status
FROM labels l LEFT JOIN label_fields f ON f.fingerprint = l.fingerprint;

-- A subject has one row: in subject_queue while it has a host or a retry_at, and otherwise in subject_history.
CREATE TABLE subject_queue (
    subject VARCHAR NOT NULL USING COMPRESSION uncompressed,
    state VARCHAR NOT NULL DEFAULT 'pending',
    reason VARCHAR,
    attempts INTEGER NOT NULL DEFAULT 0,
    attempted_at TIMESTAMP,
    retry_at TIMESTAMP,
    id BIGINT NOT NULL DEFAULT nextval('queue_id_seq'),
    priority TINYINT NOT NULL DEFAULT 3,
    host VARCHAR,
    subject_key BIGINT,
    labeled_cid_key BIGINT,
    stored_cid_key BIGINT
);

CREATE TABLE subject_history (
    subject VARCHAR NOT NULL USING COMPRESSION uncompressed,
    state VARCHAR NOT NULL,
    reason VARCHAR,
    attempts INTEGER NOT NULL DEFAULT 0,
    attempted_at TIMESTAMP,
    id BIGINT NOT NULL DEFAULT nextval('queue_id_seq'),
    priority TINYINT NOT NULL DEFAULT 3,
    subject_key BIGINT,
    labeled_cid_key BIGINT,
    stored_cid_key BIGINT
);

INSERT INTO subject_queue BY NAME FROM hydration WHERE host IS NOT NULL OR retry_at IS NOT NULL;
INSERT INTO subject_history BY NAME SELECT * EXCLUDE (host, retry_at) FROM hydration WHERE host IS NULL AND retry_at IS NULL;
DROP TABLE hydration;

CREATE VIEW hydration AS
SELECT subject, state, reason, attempts, attempted_at, NULL::TIMESTAMP AS retry_at, id, priority, NULL::VARCHAR AS host,
    subject_key, labeled_cid_key, stored_cid_key
FROM subject_history
UNION ALL
SELECT subject, state, reason, attempts, attempted_at, retry_at, id, priority, host,
    subject_key, labeled_cid_key, stored_cid_key
FROM subject_queue;

-- What is known of a blob's bytes, once for all the records that show it.
CREATE TABLE blob_contents (
    blob_cid VARCHAR NOT NULL,
    state VARCHAR, -- hashed or stored; NULL if only its hashes count, as after an upload that failed
    error VARCHAR,
    size BIGINT,
    storage_path VARCHAR,
    phash VARCHAR,
    pdq VARCHAR,
    pdq_quality INTEGER,
    ahash VARCHAR,
    width INTEGER,
    height INTEGER,
    blob_key BIGINT,
    content_key BIGINT NOT NULL -- blob_key, unless version 1 had rows of this blob that differed
);

-- A row for each blob of each record.
CREATE TABLE blob_references (
    owner VARCHAR NOT NULL, -- the record's URI
    did VARCHAR,
    blob_type VARCHAR, -- avatar or banner, in a profile
    blob_cid VARCHAR NOT NULL,
    sha256 VARCHAR,
    mimetype VARCHAR,
    alt VARCHAR,
    kind VARCHAR,
    state VARCHAR, -- `inherited` is that of the content, or pending if it has none
    error VARCHAR,
    size BIGINT,
    captured_at TIMESTAMP,
    blob_key BIGINT,
    content_key BIGINT NOT NULL
);

CREATE TEMP VIEW skywatch_old_blobs AS
SELECT *,
    coalesce(state IN ('hashed', 'stored'), false) AS is_checked,
    is_checked OR coalesce(storage_path, phash, pdq, ahash, pdq_quality::VARCHAR, width::VARCHAR, height::VARCHAR) IS NOT NULL
        AS has_content,
    (md5_number_lower(json_array(
        blob_cid, storage_path, phash, pdq, pdq_quality, ahash, width, height,
        if(is_checked, json_array(state, error, size), NULL)
    )::VARCHAR) >> 1)::BIGINT AS facts_key
FROM (
    SELECT 2 * rowid AS position, post_uri AS owner, * EXCLUDE (post_uri) FROM blobs
    UNION ALL BY NAME
    SELECT 2 * rowid + 1 AS position, 'at://' || did || '/app.bsky.actor.profile/self' AS owner, 'image' AS kind, *
    FROM profile_blobs
);

-- Only these numbers are grouped and sorted, so that a large file upgrades in little memory.
CREATE TEMP TABLE skywatch_facts AS
SELECT position, blob_key, facts_key, has_content,
    4 * (storage_path IS NOT NULL)::INTEGER + 2 * (phash IS NOT NULL)::INTEGER + is_checked::INTEGER AS worth
FROM skywatch_old_blobs;

-- The facts that a blob's later references will share: those of a kept copy, if there is one.
CREATE TEMP TABLE skywatch_shared_facts AS
SELECT blob_key, arg_max(facts_key, worth) AS shared_key FROM skywatch_facts WHERE has_content GROUP BY blob_key;

-- Mostly empty: the rows whose facts differ from the shared ones.
CREATE TEMP TABLE skywatch_own_keys AS
SELECT position, facts_key AS own_key
FROM skywatch_facts LEFT JOIN skywatch_shared_facts USING (blob_key)
WHERE shared_key <> facts_key OR blob_key IS NULL;
DROP TABLE skywatch_shared_facts;

CREATE TEMP TABLE skywatch_repeats AS
SELECT position FROM skywatch_facts
WHERE has_content
QUALIFY row_number() OVER (PARTITION BY blob_key, facts_key ORDER BY position ASC) > 1;
DROP TABLE skywatch_facts;

CREATE TEMP VIEW skywatch_keyed_blobs AS
SELECT * EXCLUDE (own_key, facts_key), coalesce(own_key, blob_key) AS content_key
FROM skywatch_old_blobs LEFT JOIN skywatch_own_keys USING (position);

INSERT INTO blob_contents
SELECT blob_cid, if(is_checked, state, NULL), if(is_checked, error, NULL), if(is_checked, size, NULL),
    storage_path, phash, pdq, pdq_quality, ahash, width, height, blob_key, content_key
FROM skywatch_keyed_blobs ANTI JOIN skywatch_repeats USING (position)
WHERE has_content;

INSERT INTO blob_references BY NAME
SELECT * EXCLUDE (position, is_checked, has_content, storage_path, phash, pdq, pdq_quality, ahash, width, height)
    REPLACE (if(is_checked, 'inherited', state) AS state, if(is_checked, NULL, error) AS error)
FROM skywatch_keyed_blobs;

DROP VIEW skywatch_keyed_blobs;
DROP TABLE skywatch_own_keys;
DROP TABLE skywatch_repeats;
DROP VIEW skywatch_old_blobs;
DROP TABLE blobs;
DROP TABLE profile_blobs;

CREATE VIEW all_blobs AS
SELECT r.owner, r.did, r.blob_type, r.blob_cid, r.sha256, c.phash, c.storage_path, r.mimetype, c.pdq, c.pdq_quality,
    c.ahash, coalesce(c.size, r.size) AS size, c.width, c.height, r.alt,
    if(r.state = 'inherited', c.error, r.error) AS error,
    r.kind,
    if(r.state = 'inherited', coalesce(c.state, 'pending'), r.state) AS state,
    r.captured_at, r.blob_key
FROM blob_references r LEFT JOIN blob_contents c ON c.content_key = r.content_key;

CREATE VIEW blobs AS
SELECT owner AS post_uri, blob_cid, sha256, phash, storage_path, mimetype, pdq, pdq_quality, ahash, size, width, height,
    alt, error, did, kind, state, captured_at, blob_key
FROM all_blobs
WHERE blob_type IS NULL;

CREATE VIEW profile_blobs AS
SELECT did, blob_type, blob_cid, sha256, phash, storage_path, mimetype, captured_at, pdq, pdq_quality, ahash, size,
    width, height, error, state, blob_key
FROM all_blobs
WHERE blob_type IS NOT NULL;

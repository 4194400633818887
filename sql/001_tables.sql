-- Schema version 1.
--
-- No table has a key constraint or an index: DuckDB holds indexes in memory and they slow inserts
-- severalfold. The single writer keeps rows unique instead. Columns named *_key and fingerprint hold
-- the first 8 bytes of a SHA-256, so that it finds rows by scanning integers rather than text.
-- Signatures do not compress, and URIs are left uncompressed because every lookup scans them.

CREATE TABLE skywatch_schema (version INTEGER NOT NULL);

-- Names this database's files in a mirror that several share.
CREATE TABLE skywatch_database AS SELECT uuid() AS id;

CREATE SEQUENCE IF NOT EXISTS labels_id_seq;
CREATE TABLE labels (
    id BIGINT NOT NULL DEFAULT nextval('labels_id_seq'),
    uri VARCHAR NOT NULL USING COMPRESSION uncompressed,
    cid VARCHAR,
    val VARCHAR NOT NULL,
    neg BOOLEAN NOT NULL DEFAULT false,
    cts TIMESTAMP NOT NULL,
    exp TIMESTAMP,
    src VARCHAR NOT NULL,
    seq BIGINT,
    sig BLOB USING COMPRESSION uncompressed,
    sig_status VARCHAR NOT NULL DEFAULT 'unchecked',
    received_at TIMESTAMP,
    fingerprint BIGINT -- NULL in rows that came from elsewhere; those are compared column by column
);

CREATE TABLE posts (
    uri VARCHAR NOT NULL USING COMPRESSION uncompressed,
    did VARCHAR NOT NULL,
    text VARCHAR,
    facets JSON,
    embeds JSON,
    langs JSON,
    tags JSON,
    created_at TIMESTAMP,
    is_reply BOOLEAN DEFAULT false,
    cid VARCHAR,
    reply_parent VARCHAR,
    reply_root VARCHAR,
    fetched_at TIMESTAMP,
    origin VARCHAR, -- fetched, backfill, sample or remembered
    createdAt TIMESTAMP GENERATED ALWAYS AS (created_at)
);

CREATE TABLE profiles (
    did VARCHAR NOT NULL,
    handle VARCHAR,
    display_name VARCHAR,
    description VARCHAR,
    avatar_cid VARCHAR,
    banner_cid VARCHAR,
    handle_verified BOOLEAN,
    cid VARCHAR,
    fetched_at TIMESTAMP,
    self_labels JSON,
    origin VARCHAR,
    displayName VARCHAR GENERATED ALWAYS AS (display_name)
);

-- What is known today of each account that has stored content.
CREATE TABLE accounts (
    did VARCHAR NOT NULL,
    status VARCHAR,
    hides_from_logged_out BOOLEAN,
    updated_at TIMESTAMP,
    did_key BIGINT
);

-- Content that exports leave out. What is erased is never fetched again. A DID covers all of its content.
CREATE TABLE deletions (
    subject VARCHAR NOT NULL,
    reason VARCHAR NOT NULL, -- deleted, account_inactive or forgotten
    erased BOOLEAN NOT NULL DEFAULT false,
    noticed_at TIMESTAMP
);

-- Stored bytes whose rows were erased. Noted in the same transaction, so that a crash cannot leave them behind.
CREATE TABLE blob_removals (blob_cid VARCHAR NOT NULL, storage_path VARCHAR NOT NULL);

CREATE TABLE blobs (
    post_uri VARCHAR NOT NULL,
    blob_cid VARCHAR NOT NULL,
    sha256 VARCHAR,
    phash VARCHAR,
    storage_path VARCHAR,
    mimetype VARCHAR,
    pdq VARCHAR,
    pdq_quality INTEGER,
    ahash VARCHAR,
    size BIGINT,
    width INTEGER,
    height INTEGER,
    alt VARCHAR,
    error VARCHAR,
    did VARCHAR,
    kind VARCHAR,
    state VARCHAR,
    captured_at TIMESTAMP,
    blob_key BIGINT
);

CREATE TABLE profile_blobs (
    did VARCHAR NOT NULL,
    blob_type VARCHAR NOT NULL,
    blob_cid VARCHAR NOT NULL,
    sha256 VARCHAR,
    phash VARCHAR,
    storage_path VARCHAR,
    mimetype VARCHAR,
    captured_at TIMESTAMP,
    pdq VARCHAR,
    pdq_quality INTEGER,
    ahash VARCHAR,
    size BIGINT,
    width INTEGER,
    height INTEGER,
    error VARCHAR,
    state VARCHAR,
    blob_key BIGINT
);

CREATE TABLE records (
    uri VARCHAR NOT NULL,
    cid VARCHAR NOT NULL,
    collection VARCHAR,
    value JSON,
    fetched_at TIMESTAMP,
    version_key BIGINT
);

-- Recent posts and profiles from the firehose, in case they are labeled. Empty unless a watch is told to remember.
CREATE TABLE remembered (
    uri VARCHAR NOT NULL,
    cid VARCHAR NOT NULL,
    value JSON NOT NULL,
    size INTEGER NOT NULL,
    received_at TIMESTAMP NOT NULL,
    expires_at TIMESTAMP NOT NULL,
    subject_key BIGINT NOT NULL -- of the DID, for a profile
);

-- Posts and accounts that the firehose reported deleted, until the sample has been searched for them.
CREATE TABLE sample_removals (subject VARCHAR NOT NULL, noticed_at TIMESTAMP NOT NULL);

-- hydration and blob_queue are the work queue. A row with a host is in line, in the order of id;
-- a row with a retry_at joins the line at that time. A row that changes is written anew, with a new id.
CREATE SEQUENCE queue_id_seq;
CREATE TABLE hydration (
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

CREATE TABLE blob_queue (
    blob_cid VARCHAR NOT NULL,
    did VARCHAR NOT NULL,
    owner VARCHAR NOT NULL, -- the URI of the record that refers to the blob
    kind VARCHAR NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    retry_at TIMESTAMP,
    id BIGINT NOT NULL DEFAULT nextval('queue_id_seq'),
    priority TINYINT NOT NULL DEFAULT 3,
    host VARCHAR
);

-- A source is a stream's URL, `ozone`, `rules <kind>` or `counters.<name> <stream's URL>`.
CREATE TABLE cursors (
    source VARCHAR NOT NULL,
    seq BIGINT NOT NULL,
    settled_seq BIGINT NOT NULL, -- nothing at or before this needs to be read again
    anchor BIGINT, -- fingerprint of the frame at seq: another one there means a rebuilt labeler
    complete_for JSON, -- the label values that were kept all along; NULL for all
    shard VARCHAR,
    since TIMESTAMP, -- where a source is resumed by time: Ozone, and a firehose that has sent nothing yet
    updated_at TIMESTAMP NOT NULL
);

CREATE TABLE rejects (
    source VARCHAR NOT NULL,
    seq BIGINT,
    reason VARCHAR NOT NULL,
    bytes BLOB,
    received_at TIMESTAMP,
    fingerprint BIGINT
);

-- Labels whose signature awaits a key, with the exact bytes that were signed.
CREATE TABLE signature_checks (
    id BIGINT NOT NULL DEFAULT nextval('queue_id_seq'),
    src VARCHAR NOT NULL,
    seq BIGINT,
    signed BLOB NOT NULL,
    sig BLOB NOT NULL,
    wanted BOOLEAN NOT NULL -- false for a takedown that CAPTURE_LABELS leaves out of labels
);

-- Every !takedown and !suspend label, whatever CAPTURE_LABELS says: they decide which media may be kept.
CREATE TABLE takedowns (
    src VARCHAR NOT NULL,
    uri VARCHAR NOT NULL,
    val VARCHAR NOT NULL,
    neg BOOLEAN NOT NULL,
    cts TIMESTAMP NOT NULL,
    exp TIMESTAMP,
    seq BIGINT,
    verified BOOLEAN NOT NULL DEFAULT false,
    fingerprint BIGINT
);

-- The blobs of taken-down records that were then erased. The same bytes stay withheld wherever else they appear.
CREATE TABLE erased_takedown_blobs (blob_key BIGINT NOT NULL, owner VARCHAR NOT NULL, did VARCHAR NOT NULL);

CREATE TABLE labelers (
    did VARCHAR NOT NULL,
    handle VARCHAR,
    handle_verified BOOLEAN,
    endpoint VARCHAR,
    signing_key VARCHAR,
    label_values JSON,
    fetched_at TIMESTAMP
);

CREATE TABLE label_definitions (
    src VARCHAR NOT NULL,
    val VARCHAR NOT NULL,
    severity VARCHAR,
    blurs VARCHAR,
    default_setting VARCHAR,
    adult_only BOOLEAN,
    name VARCHAR,
    description VARCHAR,
    locales JSON
);

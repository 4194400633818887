-- What schema version 2 adds for writing posts and lists.

-- A post's record key is stored before it is sent, so that every attempt uses the same one.
CREATE TABLE post_keys (
    did VARCHAR NOT NULL,
    once VARCHAR,
    draft_key BIGINT NOT NULL,
    rkey VARCHAR NOT NULL,
    cid VARCHAR,
    record VARCHAR,
    created_at TIMESTAMP NOT NULL
);

CREATE TABLE write_points (did VARCHAR NOT NULL, points BIGINT NOT NULL, spent_at TIMESTAMP NOT NULL);

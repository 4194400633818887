-- An export works in temporary tables, within one transaction. It runs this file, fills its tables, and goes on
-- with select.sql, examples.sql, links.sql, texts.sql, one of the split_by_*.sql, summary.sql and the part_*.sql.
--
-- Temporary tables are not compressed, so those with a row per subject hold 16-byte keys and no text.

CREATE TEMP TABLE export_options (
    since TIMESTAMP,
    until TIMESTAMP,
    train_share DOUBLE,
    validation_share DOUBLE,
    presumed_negatives BOOLEAN,
    include_changed BOOLEAN,
    include_opted_out BOOLEAN,
    min_pdq_quality INTEGER,
    other_label_negatives BOOLEAN,
    negatives_per_positive DOUBLE,
    seed VARCHAR,
    links_authors BOOLEAN
);

-- No rows means all.
CREATE TEMP TABLE export_chosen_labels (val VARCHAR);
CREATE TEMP TABLE export_chosen_labelers (src VARCHAR);

CREATE TEMP TABLE export_reviewed (key UHUGEINT, cid_key UBIGINT, reviewed_at TIMESTAMP);
-- Labels that count as never made.
CREATE TEMP TABLE export_own_labels (src VARCHAR, uri VARCHAR, val VARCHAR, cts TIMESTAMP);
CREATE TEMP TABLE export_clusters (cluster INTEGER, drawn_split TINYINT);

-- From 0 up to 1, and the same in every version of DuckDB. Turning a whole key into text is slow.
CREATE TEMP MACRO export_lot(purpose, key) AS ('0x' || md5(purpose || ' ' || (key >> 64)::UBIGINT)[:8])::UBIGINT / 4294967296;

CREATE TEMP MACRO export_is_profile(uri) AS ends_with(uri, '/app.bsky.actor.profile/self');

-- An account has one key, whether it is named as `<did>`, as `at://<did>` or by its profile record.
CREATE TEMP MACRO export_key(subject) AS md5_number(
    CASE
        WHEN contains(subject, '/app.bsky.feed.post/') THEN subject -- a shortcut only
        ELSE regexp_replace(subject, '^at://([^/]+)(/app\.bsky\.actor\.profile/self)?$', '\1')
    END
);

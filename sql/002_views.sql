-- The views over labels, as of schema version 2. They need no extension.
--
-- Each view groups by uri, so a filter on uri runs inside the scan of labels.
--
-- `precedence` orders the labels of one (src, uri, val); the greatest is the latest. A sort key
-- compares faster than a struct. make_timestamp(epoch_us(now())) is the time in UTC, whereas a cast
-- would use the session's time zone.
--
-- Avoid lambdas and list comprehensions: in a view stored by DuckDB 1.5, 2.0 warns on every read.

-- The labels that count. One whose signature is invalid is stored, but no other view shows it.
CREATE VIEW accepted_labels AS
SELECT * FROM labels WHERE sig_status <> 'invalid';

CREATE OR REPLACE VIEW active_labels AS
SELECT latest.id, uri, latest.cid, val, false AS neg, cts, latest.exp, src,
    latest.seq, latest.sig, latest.sig_status, latest.received_at,
    if(uri LIKE 'at://%', split_part(uri, '/', 3), if(uri LIKE 'did:%', uri, NULL)) AS did
FROM (
    SELECT uri, src, val,
        max(cts) AS cts,
        -- Separate from the HAVING, so that a query that reads none of these columns skips them.
        arg_max(struct_pack(id, cid, exp, seq, sig, sig_status, received_at), precedence) AS latest
    FROM (
        SELECT *,
            create_sort_key(cts, 'ASC NULLS FIRST', seq, 'ASC NULLS FIRST', id, 'ASC NULLS FIRST') AS precedence,
            NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now()))) AS in_force
        FROM accepted_labels
    )
    GROUP BY uri, src, val
    HAVING arg_max(in_force::INTEGER, precedence) = 1
);

-- This view and the next do not build on active_labels: they need the negations too, and dropping the
-- labels of subjects that are not stored before grouping saves most of the work.
--
-- DuckDB can move groups to disk, but not the lists and long strings that their aggregates hold. So this
-- view aggregates numbers, and only for the posts that have several labels. It makes its lists last, for
-- the rows that a query takes.
CREATE OR REPLACE VIEW labeled_posts AS
WITH on_posts AS MATERIALIZED (
    SELECT uri, src, val, cts, seq, id,
        -- Not FROM accepted_labels: a filter on uri cannot get from here into a scan that has one already.
        sig_status <> 'invalid' AS is_accepted,
        CASE WHEN neg THEN -1 WHEN exp <= make_timestamp(epoch_us(now())) THEN 0 ELSE 1 END AS state, -- 1 is in force
        -- arg_max passes over a NULL, as it should for a negation. So -1 stands for a label on any version.
        CASE WHEN neg THEN NULL WHEN cid IS NULL THEN -1 ELSE (hash(cid) >> 1)::BIGINT END AS version
    FROM labels
    -- A shortcut only: the last join compares whole URIs. Without a filter on posts, DuckDB 1.5 takes the labels for
    -- the smaller side, and builds the join's table from their whole rows.
    WHERE hash(uri) IN (SELECT hash(uri) FROM posts WHERE strlen(uri) > 0)
), with_several AS MATERIALIZED (
    SELECT uri FROM on_posts WHERE is_accepted GROUP BY uri HAVING count(*) > 1
), per_moment AS (
    -- No number holds cts, seq and id together, so the latest label is found in two steps.
    SELECT uri, src, val, cts, arg_max(state, precedence) AS state, arg_max(version, precedence) AS version
    FROM (
        SELECT *, coalesce(seq, -9223372036854775807) * (1::HUGEINT << 64) + id AS precedence
        FROM with_several JOIN on_posts USING (uri)
        WHERE is_accepted
    )
    GROUP BY uri, src, val, cts
), per_source AS (
    SELECT uri, val, arg_max(state, cts) AS state, nullif(arg_max(version, cts), -1) AS version
    FROM per_moment
    GROUP BY uri, src, val
), per_value AS (
    SELECT uri, val,
        max(state) = 1 AS is_active,
        min(state) = -1 AND NOT is_active AS is_retracted,
        min(version) AS min_version,
        max(version) AS max_version
    FROM per_source
    GROUP BY uri, val
), per_post AS (
    SELECT l.uri, true AS has_one_label,
        CASE WHEN state = 1 THEN val END AS active,
        CASE WHEN state = -1 THEN val END AS retracted,
        nullif(version, -1) AS min_version,
        nullif(version, -1) AS max_version
    -- A filter on uri reaches both sides of a left join, but only one side of an anti-join.
    FROM on_posts l LEFT JOIN with_several s ON s.uri = l.uri
    WHERE is_accepted AND s.uri IS NULL
    UNION ALL
    -- JSON strings with commas between them take far less memory than a list.
    SELECT uri, false,
        string_agg(CASE WHEN is_active THEN to_json(val) END),
        string_agg(CASE WHEN is_retracted THEN to_json(val) END),
        min(min_version),
        max(max_version)
    FROM per_value
    GROUP BY uri
)
SELECT
    l.uri,
    p.* EXCLUDE (uri),
    CASE
        WHEN l.active IS NULL THEN []
        WHEN has_one_label THEN [l.active]
        ELSE list_sort(from_json('[' || l.active || ']', '["VARCHAR"]'), 'ASC')
    END AS labels,
    CASE
        WHEN l.retracted IS NULL THEN []
        WHEN has_one_label THEN [l.retracted]
        ELSE list_sort(from_json('[' || l.retracted || ']', '["VARCHAR"]'), 'ASC')
    END AS retracted,
    p.cid IS NULL OR coalesce(min_version = max_version AND min_version = (hash(p.cid) >> 1)::BIGINT, true)
        AS content_matches
FROM per_post l JOIN posts p ON p.uri = l.uri;

-- An account is labeled as `<did>` or `at://<did>`. As in active_labels, a negation applies only to
-- the same spelling.
CREATE OR REPLACE VIEW labeled_profiles AS
WITH per_source AS (
    SELECT did, on_profile, val,
        arg_max(neg::INTEGER, precedence) = 1 AS negated,
        arg_max(in_force::INTEGER, precedence) = 1 AS active,
        arg_max_null(cid, precedence) FILTER (on_profile AND NOT neg) AS cid
    FROM (
        SELECT *,
            uri LIKE 'at://%/app.bsky.actor.profile/self' AS on_profile,
            CASE
                WHEN on_profile THEN uri[6 : -len('/app.bsky.actor.profile/self') - 1]
                WHEN uri LIKE 'at://%' THEN uri[6 :]
                ELSE uri
            END AS did,
            create_sort_key(cts, 'ASC NULLS FIRST', seq, 'ASC NULLS FIRST', id, 'ASC NULLS FIRST') AS precedence,
            NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now()))) AS in_force
        FROM accepted_labels
        WHERE uri NOT LIKE '%/app.bsky.feed.post/%' -- a shortcut only
    ) SEMI JOIN profiles USING (did)
    GROUP BY did, on_profile, uri, src, val
), per_value AS (
    SELECT did, on_profile, val,
        bool_or(active) AS active,
        bool_or(negated) AND NOT bool_or(active) AS retracted,
        min(cid) AS min_cid,
        max(cid) AS max_cid
    FROM per_source
    GROUP BY did, on_profile, val
), per_account AS (
    SELECT did,
        list_sort(coalesce(list(val) FILTER (active AND NOT on_profile), []), 'ASC') AS labels,
        list_sort(coalesce(list(val) FILTER (retracted AND NOT on_profile), []), 'ASC') AS retracted,
        list_sort(coalesce(list(val) FILTER (active AND on_profile), []), 'ASC') AS profile_labels,
        list_sort(coalesce(list(val) FILTER (retracted AND on_profile), []), 'ASC') AS profile_retracted,
        min(min_cid) AS min_cid,
        max(max_cid) AS max_cid
    FROM per_value
    GROUP BY did
)
SELECT
    l.did,
    p.* EXCLUDE (did),
    l.labels, l.retracted, l.profile_labels, l.profile_retracted,
    coalesce(min_cid = p.cid AND max_cid = p.cid, true) AS content_matches
FROM per_account l JOIN profiles p ON p.did = l.did;

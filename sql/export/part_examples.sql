-- `export_examples`: the columns that posts and profiles share, for the keys in `export_part`.
--
-- IS TRUE keeps the planner from turning a join round and holding the large side in memory.
WITH verdicts AS MATERIALIZED (
    SELECT key, term, on_profile, in_force, negated, is_correction
    FROM export_verdicts
    WHERE is_chosen AND (key IN (SELECT unnest([key, account]) FROM export_part)) IS TRUE
), per_value AS (
    SELECT key, val, bool_or(in_force) AS active, bool_or(negated) AND NOT bool_or(in_force) AS retracted,
        bool_or(in_force AND on_profile) AS active_on_profile, bool_or(is_correction) AS is_corrected
    FROM verdicts JOIN export_terms USING (term)
    GROUP BY key, val
), values_of AS (
    SELECT key,
        list(val) FILTER (active) AS labels,
        list(val) FILTER (retracted) AS retracted,
        list(val) FILTER (retracted AND o.key IS NOT NULL) AS overturned,
        list(val) FILTER (active_on_profile) AS profile_labels,
        list(val) FILTER (is_corrected) AS corrected
    FROM per_value LEFT JOIN export_overturned o USING (key, val)
    GROUP BY key
), labelers_of AS (
    SELECT key, list_distinct(list(src)) AS labelers
    FROM verdicts JOIN export_terms USING (term)
    WHERE (in_force OR negated) AND NOT is_correction
    GROUP BY key
), on_account AS (
    SELECT key AS account, list_distinct(list(val)) AS account_labels
    FROM verdicts JOIN export_terms USING (term)
    WHERE in_force AND NOT on_profile AND key IN (SELECT account FROM export_part)
    GROUP BY key
), media_shown AS MATERIALIZED (
    FROM export_part_media WHERE (key IN (SELECT key FROM export_part)) IS TRUE
), texts_shown AS MATERIALIZED (
    SELECT blob_cid, any_value(text) AS image_text
    FROM image_texts
    WHERE (blob_cid IN (SELECT blob_cid FROM media_shown)) IS TRUE
    GROUP BY blob_cid
), media_of AS (
    SELECT key,
        list(struct_pack(blob_cid, kind, mimetype, alt, sha256, phash, pdq, pdq_quality, ahash, width, height, storage_path))
            AS media,
        list(alt) FILTER (alt <> '') AS alt_text,
        list(image_text) FILTER (image_text <> '') AS image_text
    FROM media_shown LEFT JOIN texts_shown USING (blob_cid)
    GROUP BY key
)
SELECT key,
    export_sorted(alt_text) AS alt_text,
    export_sorted(media) AS media,
    export_sorted(labels) AS labels,
    export_sorted(retracted) AS retracted,
    export_sorted(overturned) AS overturned,
    export_sorted(account_labels) AS account_labels,
    export_sorted(profile_labels) AS profile_labels,
    export_sorted(labelers) AS labelers,
    evidence::VARCHAR AS evidence, dated_at, content_matches, cluster, seen_earlier,
    export_sorted(corrected) AS corrected,
    export_sorted(image_text) AS image_text
FROM export_part
LEFT JOIN values_of USING (key)
LEFT JOIN labelers_of USING (key)
LEFT JOIN media_of USING (key)
LEFT JOIN on_account USING (account)

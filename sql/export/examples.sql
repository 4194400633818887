-- What the queries in part_*.sql share. A file is made in parts, each a stretch of the keys, since sorting all of its
-- text at once would take as much memory as there is text.

CREATE TEMP TABLE export_overturned AS SELECT DISTINCT export_key(subject) AS key, val FROM ozone_overturned_labels;

CREATE TEMP TABLE export_self_labels AS
SELECT md5_number(uri) AS key, cid, any_value(value ->> '$.labels.values[*].val') AS self_labels
FROM records
WHERE collection = 'app.bsky.feed.post' AND contains(value::VARCHAR, '"labels"')
GROUP BY ALL;

-- The rows that earlier versions of edited posts have left in `blobs`.
CREATE TEMP TABLE export_replaced_blobs AS
WITH edited AS MATERIALIZED (
    SELECT uri, embeds::VARCHAR AS embeds
    FROM posts
    WHERE md5_number(uri) IN (SELECT md5_number(uri) FROM records GROUP BY 1 HAVING count(*) > 1)
)
SELECT post_uri, blob_cid FROM blobs JOIN edited ON uri = post_uri WHERE NOT contains(coalesce(embeds, ''), blob_cid);

-- The blobs of each subject's stored version.
CREATE TEMP VIEW export_media AS
SELECT md5_number(post_uri) AS key, blob_cid, kind, mimetype, alt, sha256, phash, pdq, pdq_quality, ahash, width, height,
    storage_path
FROM blobs ANTI JOIN export_replaced_blobs USING (post_uri, blob_cid)
UNION ALL
SELECT md5_number(did), blob_cid, blob_type, mimetype, NULL, sha256, phash, pdq, pdq_quality, ahash, width, height,
    storage_path
FROM profile_blobs JOIN profiles USING (did)
WHERE blob_cid = if(blob_type = 'avatar', avatar_cid, banner_cid);

CREATE TEMP MACRO export_part_of(key, parts) AS (key >> 112)::INTEGER * parts // 65536;

-- For group_by, which comes before the clusters.
CREATE TEMP MACRO export_unsplit_rows(profiles, part, parts) AS TABLE
SELECT key, account, evidence, dated_at, content_matches, 0 AS cluster, false AS seen_earlier
FROM export_kept
WHERE is_profile = profiles AND export_part_of(key, parts) = part;

CREATE TEMP MACRO export_quoted(embeds) AS coalesce(embeds ->> '$[0].record.record.uri', embeds ->> '$[0].record.uri');

CREATE TEMP MACRO export_sorted(items) AS list_sort(coalesce(items, []), 'ASC');

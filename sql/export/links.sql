-- What ties rows to each other. Each export_by_* view gives a row's number and a value, and equal values are linked.

CREATE TEMP VIEW export_numbers AS SELECT key, number FROM export_kept;

CREATE TEMP VIEW export_by_author AS SELECT number, (account >> 64)::UBIGINT FROM export_kept;

CREATE TEMP VIEW export_written_texts AS
WITH texts AS (
    SELECT md5_number(uri) AS key, text FROM posts
    UNION ALL
    SELECT md5_number(did), unnest([description, concat_ws(' ', display_name, description)]) FROM profiles
)
SELECT number, text FROM texts JOIN export_numbers USING (key);

CREATE TEMP VIEW export_by_image AS
SELECT number, coalesce(sha256, blob_cid)
FROM export_media JOIN export_numbers USING (key), export_options
WHERE pdq_quality IS NULL OR pdq_quality >= min_pdq_quality;

CREATE TEMP VIEW export_pictures AS
SELECT number,
    ('0x' || pdq[1:16])::UBIGINT, ('0x' || pdq[17:32])::UBIGINT, ('0x' || pdq[33:48])::UBIGINT, ('0x' || pdq[49:64])::UBIGINT
FROM export_media JOIN export_numbers USING (key), export_options
WHERE pdq_quality >= min_pdq_quality AND regexp_full_match(pdq, '[0-9a-fA-F]{64}');

CREATE TEMP VIEW export_by_thread AS
SELECT number, unnest([uri, reply_parent, reply_root, export_quoted(embeds)])
FROM posts JOIN export_numbers ON key = md5_number(uri);

CREATE TEMP VIEW export_by_link_host AS
WITH urls AS (
    SELECT uri AS subject, value AS url FROM post_facets WHERE type = 'link'
    UNION ALL
    SELECT uri, coalesce(embeds ->> '$[0].external.uri', embeds ->> '$[0].media.external.uri') FROM posts
    UNION ALL
    SELECT subject, unnest(regexp_extract_all(text, '(?i)https?://[\w.-]*\w'))
    FROM (SELECT uri AS subject, text FROM posts UNION ALL SELECT did, description FROM profiles)
)
SELECT number, skywatch_host(url) FROM urls JOIN export_numbers ON key = md5_number(subject);

-- The split of a cluster that has this row as its earliest: 0 is train, 1 validation and 2 test. Nothing else decides it,
-- such as the cluster's size or the room that is left, so later rows cannot move it.
CREATE TEMP VIEW export_drawn_splits AS
SELECT (lot >= train_share)::INTEGER + (lot >= train_share + validation_share)::INTEGER
FROM (SELECT *, export_lot(seed || ' split', if(links_authors, account, key)) AS lot FROM export_kept, export_options)
ORDER BY number ASC;

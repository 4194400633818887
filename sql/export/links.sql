-- What ties authors to each other. All rows of an author are in one cluster, so only authors need to be linked.

-- The pattern would take the spaces too, but each of its matches is slow.
CREATE TEMP MACRO export_letters(text) AS
    regexp_replace(strip_accents(lower(replace(text, ' ', ''))), '[^\pL\pN]+', '', 'g');
-- In a link, such as tiktok.com/@name, a name is no mention.
CREATE TEMP MACRO export_without_mentions(text) AS
    if(contains(text, '@'), regexp_replace(text, '(^|[^/])(?:@[\w.-]+)+', '\1', 'g'), text);
CREATE TEMP MACRO export_without_links(text) AS
    if(contains(text, '/'), regexp_replace(text, '(?i)https?://\S+|[\w.-]+\.[a-z]{2,}/\S*', '', 'g'), text);
-- In bytes, so that fewer letters suffice in scripts that say more with each.
CREATE TEMP MACRO export_unless_trivial(letters) AS if(strlen(letters) >= 12, letters, NULL);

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

-- Pairs of authors with the same text or the same bytes. Copies often differ in whom they mention and where they
-- link, so links count only in a text that has little else.
CREATE TEMP TABLE export_links AS
WITH texts AS (
    SELECT md5_number(uri) AS key, text FROM posts
    UNION ALL
    SELECT md5_number(did), unnest([description, concat_ws(' ', display_name, description)]) FROM profiles
), unaddressed AS (
    SELECT author, export_without_mentions(text) AS text FROM texts JOIN export_kept USING (key)
), lettered AS (
    SELECT author, text, export_letters(export_without_links(text)) AS letters
    FROM unaddressed
), contents AS (
    SELECT author, md5_number(coalesce(export_unless_trivial(letters), export_unless_trivial(export_letters(text)))) AS content
    FROM lettered
    UNION ALL
    SELECT author, md5_number('blob ' || coalesce(sha256, blob_cid))
    FROM export_media JOIN export_kept USING (key), export_options
    WHERE pdq_quality IS NULL OR pdq_quality >= min_pdq_quality
)
SELECT DISTINCT author, other
FROM (SELECT author, min(author) OVER (PARTITION BY content) AS other FROM contents WHERE content IS NOT NULL)
WHERE author <> other;

CREATE TEMP VIEW export_pictures AS
SELECT author,
    ('0x' || pdq[1:16])::UBIGINT, ('0x' || pdq[17:32])::UBIGINT, ('0x' || pdq[33:48])::UBIGINT, ('0x' || pdq[49:64])::UBIGINT
FROM export_media JOIN export_kept USING (key), export_options
WHERE pdq_quality >= min_pdq_quality AND regexp_full_match(pdq, '[0-9a-fA-F]{64}');

-- The posts in `export_part`. JSON goes out as text: readers differ in what they make of Parquet's JSON type.
WITH chosen AS (
    SELECT *, md5_number(uri) AS key,
        coalesce(embeds -> '$[0].external', embeds -> '$[0].media.external') AS card
    FROM export_part_posts
    WHERE (md5_number(uri) IN (SELECT key FROM export_part)) IS TRUE
)
SELECT uri, did, cid, text, created_at, is_reply, reply_parent, reply_root,
    coalesce(langs ->> '$[*]', []) AS langs,
    coalesce(tags ->> '$[*]', []) AS tags,
    facets::VARCHAR AS facets,
    embeds::VARCHAR AS embeds,
    card ->> 'uri' AS link_uri,
    card ->> 'title' AS link_title,
    card ->> 'description' AS link_description,
    e.* EXCLUDE (profile_labels, corrected, image_text),
    origin, fetched_at, export_sorted(self_labels) AS self_labels, corrected, image_text
FROM chosen JOIN export_examples e USING (key) LEFT JOIN export_self_labels USING (key, cid)

-- The profiles in `export_part`.
SELECT 'at://' || did || '/app.bsky.actor.profile/self' AS uri, did, cid,
    concat_ws(chr(10), nullif(display_name, ''), nullif(description, '')) AS text,
    handle, handle_verified, display_name, description, avatar_cid, banner_cid,
    e.* EXCLUDE (alt_text, corrected, image_text),
    origin, fetched_at, export_sorted(self_labels ->> '$[*]') AS self_labels, corrected, image_text
FROM (FROM profiles WHERE (md5_number(did) IN (SELECT key FROM export_part)) IS TRUE)
JOIN export_examples e ON e.key = md5_number(did)

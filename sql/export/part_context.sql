-- The posts in `export_posts`, with the texts that they reply to and quote, as far as those may be shown.
WITH addressed AS MATERIALIZED (
    SELECT *, export_quoted(embeds::JSON) AS quoted
    FROM export_posts
), shown AS MATERIALIZED (
    SELECT uri, any_value(text) AS text
    FROM (FROM posts WHERE (uri IN (SELECT unnest([reply_parent, quoted]) FROM addressed)) IS TRUE), export_options
    WHERE md5_number(uri) NOT IN (SELECT key FROM export_deleted)
        AND md5_number(did) NOT IN (SELECT key FROM export_deleted WHERE is_account)
        AND md5_number(uri) NOT IN (FROM export_down) AND md5_number(did) NOT IN (FROM export_down)
        AND (include_opted_out OR md5_number(did) NOT IN (FROM export_opted_out))
        AND (include_opted_out OR coalesce(origin, '') NOT IN ('sample', 'context')
            OR md5_number(did) NOT IN (FROM export_not_looked_up))
    GROUP BY uri
)
SELECT addressed.* EXCLUDE (quoted), parent.text AS parent_text, quote.text AS quoted_text
FROM addressed LEFT JOIN shown parent ON parent.uri = reply_parent LEFT JOIN shown quote ON quote.uri = quoted

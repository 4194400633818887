-- The members of the 10 largest clusters of posts that say the same, but for case, accents, punctuation, mentions and
-- links. As in an export, under 12 bytes of letters are too few to call a copy.
CREATE TEMP TABLE report_texts AS
SELECT subject, md5_number_lower(letters) AS cluster
FROM (
    SELECT subject,
        regexp_replace(
            strip_accents(lower(text)), '@[\w.-]+|https?://\S+|[\w.-]+\.[a-z]{2,}/\S*|[^\pL\pN]', '', 'g'
        ) AS letters
    FROM (SELECT report_key(uri) AS subject, text FROM posts) SEMI JOIN report_subjects USING (subject)
)
WHERE strlen(letters) >= 12;

-- The page may be passed around, so it quotes nothing that is deleted or is not for logged-out readers.
CREATE OR REPLACE TEMP TABLE report_copies AS
WITH largest AS (
    SELECT cluster FROM report_texts GROUP BY cluster HAVING count(*) > 1 ORDER BY count(*) DESC, cluster ASC LIMIT 10
), unquotable AS MATERIALIZED (
    SELECT subject FROM deletions
    UNION ALL
    FROM ozone_deleted_subjects
    UNION ALL
    SELECT regexp_extract(uri, '^(?:at://)?([^/]+)', 1) FROM accepted_labels
    WHERE val = '!no-unauthenticated' AND NOT neg
    UNION ALL
    SELECT did FROM accounts WHERE hides_from_logged_out OR status IN ('deleted', 'deactivated')
    UNION ALL
    SELECT did FROM profiles WHERE list_contains(self_labels ->> '$[*]', '!no-unauthenticated')
)
SELECT cluster, subject, uri AS owner, did, text AS variant,
    uri NOT IN (FROM unquotable) AND did NOT IN (FROM unquotable) AS is_quotable
FROM (SELECT report_key(uri) AS subject, uri, did, text FROM posts)
JOIN (FROM report_texts SEMI JOIN largest USING (cluster)) USING (subject);

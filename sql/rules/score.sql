-- Each subject that a rule was tried on, whether it matched, and what moderators decided, or the user corrected.
-- A label on a profile record counts for its account too, and the reverse, in a rule on profiles.
WITH examined AS (
    SELECT {target} AS subject, bool_or(hit IS NOT NULL) AS matched,
        arg_max(coalesce(json ->> '$.text', json ->> '$.description'), (hit IS NOT NULL, history_number)) AS text
    FROM skywatch_history LEFT JOIN skywatch_hits ON hit = history_number
    WHERE kind IN {kinds} AND {period}
    GROUP BY ALL
), names AS (
    SELECT subject, subject AS name FROM examined
    UNION ALL
    SELECT subject, 'at://' || subject FROM examined WHERE subject LIKE 'did:%'
    UNION ALL
    SELECT subject, if(subject LIKE 'did:%', 'at://' || subject || '/app.bsky.actor.profile/self', split_part(subject, '/', 3))
    FROM examined
    WHERE {merges_profile}
), corrected AS (
    SELECT n.subject, bool_or(applies) AS applies
    FROM names n JOIN active_corrections c ON c.subject = n.name
    WHERE val = {label}
    GROUP BY 1
)
SELECT subject, text, matched,
    coalesce(applies, subject IN (SELECT subject FROM names WHERE name IN (SELECT uri FROM active_labels WHERE val = {label})))
        AS positive,
    applies IS NULL AND subject NOT IN (SELECT subject FROM names WHERE name IN (SELECT uri FROM accepted_labels)) AS unlabeled
FROM examined LEFT JOIN corrected USING (subject)

-- The commonest reasons for which a subject is not stored. Those that differ only in a DID or a time are one reason.
SELECT regexp_replace(
        regexp_replace(reason, 'did:[a-z]+:[\w.:%-]*[\w-]', 'its DID', 'g'), ' until \d{4}-\S+', ''
    ) AS cause,
    sum(subjects)::BIGINT AS total
FROM report_fetches
WHERE state <> 'ok' AND reason IS NOT NULL
GROUP BY cause
ORDER BY total DESC, cause ASC
LIMIT $1

-- The history of some kinds, numbered in time order.
-- Content is mostly fetched because it was labeled. So what has no date, or claims one after it was fetched, is put
-- no later than its first label: a rule would otherwise see the decision that it is scored against.
WITH first_labels AS (
    SELECT regexp_replace(uri, '^at://([^/]+)(/app\.bsky\.actor\.profile/self)?$', '\1') AS name, min(cts) AS labeled_at
    FROM accepted_labels
    GROUP BY ALL
), dated AS (
    SELECT kind, seq, table_position, did, subject, cid, json,
        coalesce(if(event_time > fetched_at, NULL, event_time), least(fetched_at, labeled_at)) AS event_time
    FROM (SELECT *, if(kind = 'profile', did, subject) AS name FROM {history} WHERE kind IN {kinds})
    LEFT JOIN first_labels USING (name)
)
SELECT row_number() OVER (ORDER BY event_time ASC, table_position ASC, subject ASC, kind ASC, cid ASC) - 1 AS history_number, *
FROM dated
WHERE {period}
ORDER BY history_number ASC

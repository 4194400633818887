-- Views of schema version 1.

CREATE VIEW active_labels AS
SELECT * EXCLUDE (fingerprint)
FROM labels
WHERE sig_status <> 'invalid'
QUALIFY row_number() OVER (PARTITION BY uri, src, val ORDER BY cts DESC, seq DESC NULLS LAST, id DESC) = 1
    AND NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now())));

CREATE VIEW labeled_posts AS
SELECT p.*, s.active AS labels, list_sort(list_distinct(list_filter(s.negated, lambda v: NOT list_contains(s.active, v))), 'ASC') AS retracted,
    coalesce(len(list_filter(s.cids, lambda c: c <> p.cid)) = 0, true) AS content_matches
FROM posts p JOIN (
    SELECT subject,
        list_sort(list_distinct(coalesce(list(val) FILTER (n = 1 AND NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now())))), [])), 'ASC') AS active,
        coalesce(list(val) FILTER (n = 1 AND neg), []) AS negated,
        coalesce(list(cid) FILTER (m = 1 AND NOT neg AND cid IS NOT NULL), []) AS cids
    FROM (
        SELECT uri AS subject, *,
            row_number() OVER (PARTITION BY uri, src, val ORDER BY cts DESC, seq DESC NULLS LAST, id DESC) AS n,
            row_number() OVER (PARTITION BY uri, src, val, neg ORDER BY cts DESC, seq DESC NULLS LAST, id DESC) AS m
        FROM labels WHERE sig_status <> 'invalid')
    GROUP BY subject) s ON s.subject = p.uri;

CREATE VIEW labeled_profiles AS
SELECT p.*, coalesce(a.active, []) AS labels, coalesce(list_sort(list_distinct(list_filter(a.negated, lambda v: NOT list_contains(a.active, v))), 'ASC'), []) AS retracted,
    coalesce(s.active, []) AS profile_labels, coalesce(list_sort(list_distinct(list_filter(s.negated, lambda v: NOT list_contains(s.active, v))), 'ASC'), []) AS profile_retracted,
    coalesce(len(list_filter(s.cids, lambda c: c <> p.cid)) = 0, true) AS content_matches
FROM profiles p
LEFT JOIN (
    SELECT subject,
        list_sort(list_distinct(coalesce(list(val) FILTER (n = 1 AND NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now())))), [])), 'ASC') AS active,
        coalesce(list(val) FILTER (n = 1 AND neg), []) AS negated,
        coalesce(list(cid) FILTER (m = 1 AND NOT neg AND cid IS NOT NULL), []) AS cids
    FROM (
        SELECT CASE WHEN starts_with(uri, 'at://') THEN uri ELSE 'at://' || uri END AS subject, *,
            row_number() OVER (PARTITION BY uri, src, val ORDER BY cts DESC, seq DESC NULLS LAST, id DESC) AS n,
            row_number() OVER (PARTITION BY uri, src, val, neg ORDER BY cts DESC, seq DESC NULLS LAST, id DESC) AS m
        FROM labels WHERE sig_status <> 'invalid')
    GROUP BY subject) a ON a.subject = 'at://' || p.did
LEFT JOIN (
    SELECT subject,
        list_sort(list_distinct(coalesce(list(val) FILTER (n = 1 AND NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now())))), [])), 'ASC') AS active,
        coalesce(list(val) FILTER (n = 1 AND neg), []) AS negated,
        coalesce(list(cid) FILTER (m = 1 AND NOT neg AND cid IS NOT NULL), []) AS cids
    FROM (
        SELECT uri AS subject, *,
            row_number() OVER (PARTITION BY uri, src, val ORDER BY cts DESC, seq DESC NULLS LAST, id DESC) AS n,
            row_number() OVER (PARTITION BY uri, src, val, neg ORDER BY cts DESC, seq DESC NULLS LAST, id DESC) AS m
        FROM labels WHERE sig_status <> 'invalid')
    GROUP BY subject) s ON s.subject = 'at://' || p.did || '/app.bsky.actor.profile/self'
WHERE a.subject IS NOT NULL OR s.subject IS NOT NULL;

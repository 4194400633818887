-- All that the database knows of one account, as one row. Its lists are in JSON.
WITH own_labels AS (
    SELECT uri, val, neg, cts, src NOT IN (FROM untrusted_labelers) AS is_trusted, uri IN ({did}, 'at://' || {did}) AS is_on_account,
        row_number() OVER (PARTITION BY src, uri, val ORDER BY cts DESC, seq DESC, id DESC) = 1 AS is_latest,
        is_latest AND NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now()))) AS is_active
    FROM accepted_labels
    WHERE uri IN ({did}, 'at://' || {did}) OR starts_with(uri, 'at://' || {did} || '/')
), labeled AS (
    SELECT list(DISTINCT val) FILTER (is_active AND is_on_account) AS on_account,
        list(DISTINCT val) FILTER (is_active AND NOT is_on_account) AS on_records,
        list(DISTINCT val) FILTER (is_latest AND neg) AS negated,
        bool_or(is_active AND is_on_account AND is_trusted AND val IN ('!takedown', '!suspend')) AS has_takedown,
        count(DISTINCT uri) FILTER (is_active AND NOT is_on_account) AS labeled_records,
        min(cts) FILTER (NOT neg) AS first_labeled_at,
        max(cts) FILTER (NOT neg) AS last_labeled_at
    FROM own_labels
), acted AS (
    SELECT list(DISTINCT rule) FILTER (rule IS NOT NULL) AS matched, count(*) FILTER (state IN ('sent', 'applied')) AS actions
    FROM rule_actions
    WHERE {did} IN (subject, split_part(subject, '/', 3))
), in_ozone AS (
    SELECT count(*) FILTER (NOT is_appeal) AS ozone_reports, count(*) FILTER (is_appeal) AS ozone_appeals
    FROM (
        SELECT ends_with(event ->> '$.reportType', '#reasonAppeal') AS is_appeal
        FROM ozone_events WHERE did = {did} AND type = 'modEventReport'
    )
), reported AS (
    SELECT count(*) FILTER (NOT is_appeal) AS own_reports, count(*) FILTER (is_appeal) AS own_appeals,
        count(*) FILTER (resolved_at IS NULL) AS open_reports
    FROM reports
    WHERE {did} IN (subject, split_part(subject, '/', 3))
), flagged AS (
    SELECT list(DISTINCT flag) AS flagged_with FROM rule_flags WHERE subject = {did}
)
SELECT {did} AS did, p.handle,
    to_json(list_sort(coalesce(on_account, []), 'ASC'))::VARCHAR AS labels,
    to_json(list_sort(coalesce(on_records, []), 'ASC'))::VARCHAR AS record_labels,
    to_json(list_sort(coalesce(negated, []), 'ASC'))::VARCHAR AS negated_labels,
    to_json(list_sort(coalesce(flagged_with, []), 'ASC'))::VARCHAR AS flags,
    to_json(list_sort(coalesce(matched, []), 'ASC'))::VARCHAR AS rules,
    coalesce(has_takedown OR s.takendown OR a.status IN ('takendown', 'suspended'), false)
        AS takendown,
    open_reports, own_reports + ozone_reports AS reports, own_appeals + ozone_appeals AS appeals, s.review_state, actions,
    (SELECT count(*) FROM posts WHERE did = {did}) AS posts,
    labeled_records, first_labeled_at, last_labeled_at, p.display_name, p.description, a.status, a.hides_from_logged_out,
    (SELECT min(reason) FROM deletions WHERE subject = {did}) AS deletion
FROM labeled, acted, in_ozone, reported, flagged
LEFT JOIN (FROM profiles WHERE did = {did} LIMIT 1) p ON true
LEFT JOIN (FROM accounts WHERE did = {did} LIMIT 1) a ON true
LEFT JOIN (FROM ozone_subject_status WHERE subject = {did} LIMIT 1) s ON true

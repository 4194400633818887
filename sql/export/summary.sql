-- The counts for the call's result and the dataset card.

CREATE TEMP VIEW export_files AS
SELECT is_profile, split, sum(subjects)::BIGINT AS subjects,
    sum(labeled)::BIGINT AS labeled, sum(retracted)::BIGINT AS retracted, sum(reviewed)::BIGINT AS reviewed,
    sum(presumed)::BIGINT AS presumed, sum(seen_earlier)::BIGINT AS seen_earlier, max(subjects) AS largest_cluster,
    min(earliest) AS earliest, max(latest) AS latest
FROM (
    SELECT is_profile, split, count(*) AS subjects,
        count(*) FILTER (evidence = 'labeled') AS labeled,
        count(*) FILTER (evidence = 'retracted') AS retracted,
        count(*) FILTER (evidence = 'reviewed_negative') AS reviewed,
        count(*) FILTER (evidence = 'presumed_negative') AS presumed,
        count(*) FILTER (seen_earlier) AS seen_earlier,
        min(dated_at) AS earliest, max(dated_at) AS latest
    FROM export_rows
    GROUP BY is_profile, split, cluster
)
GROUP BY is_profile, split;

CREATE TEMP VIEW export_used_verdicts AS
SELECT key, is_profile, split, term, in_force
FROM export_verdicts JOIN export_rows USING (key)
WHERE is_chosen AND (in_force OR negated);

CREATE TEMP VIEW export_label_counts AS
SELECT if(is_profile, 'profiles', 'posts') AS kind, val,
    count(*) FILTER (active AND split = 0) AS train,
    count(*) FILTER (active AND split = 1) AS validation,
    count(*) FILTER (active AND split = 2) AS test,
    count(*) FILTER (NOT active) AS retracted
FROM (
    SELECT is_profile, split, val, bool_or(in_force) AS active
    FROM export_used_verdicts JOIN export_terms USING (term)
    GROUP BY key, is_profile, split, val
)
GROUP BY is_profile, val
ORDER BY is_profile ASC, train + validation + test DESC, val ASC;

-- A row also shows the labels on its author's account.
CREATE TEMP VIEW export_shown_terms AS
SELECT key, term FROM export_used_verdicts
UNION ALL
SELECT export_rows.key, term
FROM export_verdicts JOIN export_rows ON export_verdicts.key = account
WHERE is_chosen AND in_force AND NOT on_profile;

CREATE TEMP VIEW export_credits AS
SELECT src, if(handle_verified, handle, NULL) AS handle, subjects
FROM (
    SELECT src, count(DISTINCT key) AS subjects FROM export_shown_terms JOIN export_terms USING (term) GROUP BY src
) LEFT JOIN labelers ON did = src
ORDER BY subjects DESC, src ASC;

CREATE TEMP VIEW export_definitions AS
SELECT val, src, name, severity, description
FROM export_terms LEFT JOIN label_definitions USING (src, val)
WHERE term IN (SELECT DISTINCT term FROM export_shown_terms)
ORDER BY val ASC, src ASC;

-- Besides the stored subjects that select.sql left out, the labeled ones with nothing to export.
CREATE TEMP VIEW export_left_out AS
WITH unstored AS (
    SELECT DISTINCT export_key(uri) AS key,
        NOT contains(uri, '/app.bsky.feed.post/') AS is_profile,
        is_profile AND NOT (export_is_profile(uri) OR regexp_matches(uri, '^(at://)?did:[^/]+$')) AS is_other
    FROM accepted_labels JOIN export_terms USING (src, val)
    WHERE is_chosen AND export_key(uri) NOT IN (SELECT key FROM export_subjects)
), reasons AS (
    SELECT left_out::VARCHAR AS reason, is_profile FROM export_subjects WHERE left_out IS NOT NULL
    UNION ALL
    SELECT if(is_other, 'other_kind', 'not_stored'), if(is_other, NULL, is_profile) FROM unstored
)
SELECT reason, count(*) FILTER (NOT is_profile) AS posts, count(*) FILTER (is_profile) AS profiles,
    count(*) FILTER (is_profile IS NULL) AS others
FROM reasons
GROUP BY reason;

-- Following every labeler, and comparing them.

-- Anyone can declare a labeler. The labels of these are stored and shown, but cause no takedown and no rule's action.
CREATE TABLE untrusted_labelers (did VARCHAR NOT NULL);

-- Subjects are grouped by their hashes, which take far less memory. An account counts once under both spellings.
CREATE VIEW labeler_stats AS
WITH per_label AS (
    SELECT src, val, hash(regexp_replace(uri, '^at://([^/]+)$', '\1')) AS subject,
        count(*) FILTER (NOT neg) AS applied,
        count(*) FILTER (neg) AS negated,
        min(cts) AS first_at,
        max(cts) AS last_at,
        min(cts) FILTER (NOT neg) AS applied_at,
        coalesce(max(cts) FILTER (neg) >= max(cts) FILTER (NOT neg), bool_and(neg)) AS is_retracted
    FROM accepted_labels
    GROUP BY 1, 2, 3
), per_value AS (
    SELECT src, val, sum(applied) AS applied, sum(negated) AS negated, min(first_at) AS first_at, max(last_at) AS last_at,
        count(*) AS decisions, count(*) FILTER (is_retracted) AS retracted
    FROM per_label
    GROUP BY src, val
), volume AS (
    SELECT src, sum(applied)::BIGINT AS applied, sum(negated)::BIGINT AS negated,
        min(first_at) AS first_at, max(last_at) AS last_at,
        count(*) AS distinct_values,
        list_slice(list(val ORDER BY applied DESC, val ASC), 1, 5) AS top_values,
        sum(retracted) / sum(decisions) AS retracted_share
    FROM per_value
    GROUP BY src
), per_subject AS (
    SELECT src, subject, min(applied_at) AS applied_at, count(*) OVER (PARTITION BY subject) > 1 AS is_shared
    FROM per_label
    WHERE applied > 0
    GROUP BY src, subject
), reach AS (
    SELECT src, count(*) AS subjects, count(*) FILTER (is_shared) AS shared_subjects,
        median((epoch_us(applied_at) - epoch_us(created_at)) / 1e6) FILTER (applied_at >= created_at) AS median_seconds
    FROM per_subject
    LEFT JOIN (SELECT hash(uri) AS subject, min(created_at) AS created_at FROM posts GROUP BY 1) USING (subject)
    GROUP BY src
)
SELECT src, if(handle_verified, handle, src) AS labeler,
    coalesce(applied, 0) AS labels,
    coalesce(subjects, 0) AS subjects,
    coalesce(distinct_values, 0) AS distinct_values,
    coalesce(top_values, []) AS top_values,
    median_seconds,
    coalesce(negated, 0) AS negations,
    retracted_share,
    coalesce(shared_subjects, 0) AS shared_subjects,
    first_at, last_at
FROM (SELECT did AS src, handle, handle_verified FROM labelers)
FULL JOIN volume USING (src)
LEFT JOIN reach USING (src);

CREATE VIEW labeler_overlap AS
WITH per_subject AS (
    SELECT src, hash(regexp_replace(uri, '^at://([^/]+)$', '\1')) AS subject, min(cts) AS applied_at
    FROM accepted_labels
    WHERE NOT neg
    GROUP BY 1, 2
), pairs AS (
    SELECT one.src, other.src AS other_src, count(*) AS shared_subjects,
        count(*) FILTER (one.applied_at < other.applied_at) AS earlier
    FROM per_subject one JOIN per_subject other ON one.subject = other.subject AND one.src <> other.src
    GROUP BY 1, 2
)
SELECT src, other_src, shared_subjects, shared_subjects / subjects AS share, earlier
FROM pairs JOIN (SELECT src, count(*) AS subjects FROM per_subject GROUP BY src) USING (src);

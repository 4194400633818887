-- The table that every part of the report reads: a row for each value that a labeler has put on a subject, dated by
-- the first time that it did, if that is within report_period. Its outcome is as of now, by the rule of active_labels.
--
-- Subjects and labelers are numbers here, since ten million URIs would take gigabytes. DuckDB's own hash() is too
-- weak to tell similar URIs apart.

CREATE TEMP MACRO report_key(uri) AS md5_number_lower(uri);

CREATE TEMP TABLE report_labelers AS
SELECT row_number() OVER (ORDER BY src ASC)::INTEGER AS labeler, coalesce(handle, src) AS name, src
FROM (SELECT DISTINCT src FROM labels)
-- Anyone can claim a handle.
LEFT JOIN (SELECT did AS src, min(handle) AS handle FROM labelers WHERE handle_verified GROUP BY did) USING (src);

CREATE TEMP TABLE report_labels AS
SELECT subject, labeler, val, applied_at, outcome = 0 AS in_force, outcome = 1 AS retracted
FROM (
    SELECT report_key(uri) AS subject, labeler, val,
        min(CASE WHEN NOT neg THEN cts END) AS applied_at,
        arg_max(
            CASE WHEN neg THEN 1 WHEN exp <= make_timestamp(epoch_us(now())) THEN 2 ELSE 0 END,
            create_sort_key(cts, 'ASC NULLS FIRST', seq, 'ASC NULLS FIRST', id, 'ASC NULLS FIRST')
        ) AS outcome
    FROM accepted_labels JOIN report_labelers USING (src)
    GROUP BY subject, labeler, val
), report_period
WHERE applied_at IS NOT NULL AND coalesce(applied_at >= since, true) AND coalesce(applied_at < until, true);

CREATE TEMP TABLE report_subjects AS
SELECT subject, coalesce(min(labeler) FILTER (in_force) < max(labeler) FILTER (in_force), false) AS is_shared
FROM report_labels
GROUP BY subject;

-- Labelers and authors set their own clocks. The network did not exist before 2022.
CREATE TEMP MACRO report_is_plausible(moment) AS
    moment BETWEEN TIMESTAMP '2022-01-01' AND make_timestamp(epoch_us(now())) + INTERVAL 1 DAY;

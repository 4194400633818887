-- The tables that every part of the report reads. report_history has a row for each value that a labeler has put on a
-- subject or negated there. Its outcome is as of now, by the rule of active_labels. report_labels has those that were
-- first applied within report_period.
--
-- Subjects and labelers are numbers here, since ten million URIs would take gigabytes. DuckDB's own hash() is too
-- weak to tell similar URIs apart.

CREATE TEMP MACRO report_key(uri) AS md5_number_lower(uri);

-- Labelers and authors set their own clocks. The network did not exist before 2022.
CREATE TEMP MACRO report_is_plausible(moment) AS
    moment BETWEEN TIMESTAMP '2022-01-01' AND make_timestamp(epoch_us(now())) + INTERVAL 1 DAY;

CREATE TEMP MACRO report_seconds(earlier, later) AS
    CASE WHEN report_is_plausible(earlier) AND report_is_plausible(later)
        THEN (epoch_us(later) - epoch_us(earlier)) / 1e6
    END;

CREATE TEMP MACRO report_is_within(moment, since, until) AS
    coalesce(moment >= since, true) AND coalesce(moment < until, true);

-- A bit each for a post, another record and an account.
CREATE TEMP MACRO report_kind(uri) AS
    CASE WHEN contains(uri, '/app.bsky.feed.post/') THEN 1 WHEN uri LIKE 'at://%/%' THEN 2 ELSE 4 END::TINYINT;

CREATE TEMP TABLE report_labelers AS
SELECT row_number() OVER (ORDER BY src ASC)::INTEGER AS labeler, coalesce(handle, src) AS name, src, first_heard, last_heard
FROM (SELECT src, min(received_at) AS first_heard, max(received_at) AS last_heard FROM accepted_labels GROUP BY src)
-- Anyone can claim a handle.
LEFT JOIN (SELECT did AS src, min(handle) AS handle FROM labelers WHERE handle_verified GROUP BY did) USING (src);

-- A replay may leave out a label that was negated, so the labels in one are the survivors. Only a label that came
-- live would be here whatever became of it. One that is older than the first thing heard from its labeler may be
-- from the first replay, however fresh it is.
CREATE TEMP TABLE report_history AS
SELECT subject, kind, labeler, val, applied_at,
    coalesce(applied_at, last_at) AS dated_at,
    report_is_within(dated_at, since, until) AS in_period,
    coalesce(live_at = applied_at, false) AS is_live,
    good_until = '-infinity' AS retracted,
    good_until > make_timestamp(epoch_us(now())) AS in_force,
    CASE WHEN retracted THEN least(last_at, make_timestamp(epoch_us(now()))) WHEN NOT in_force THEN good_until END
        AS ended_at
FROM (
    SELECT report_key(uri) AS subject, labeler, val,
        min(report_kind(uri)) AS kind,
        min(CASE WHEN NOT neg THEN cts END) AS applied_at,
        min(CASE WHEN NOT neg AND cts >= first_heard
            AND cts BETWEEN received_at - INTERVAL 1 MINUTE AND received_at + INTERVAL 1 MINUTE THEN cts END) AS live_at,
        max(cts) AS last_at,
        arg_max(
            CASE WHEN neg THEN TIMESTAMP '-infinity' ELSE coalesce(exp, TIMESTAMP 'infinity') END,
            create_sort_key(cts, 'ASC NULLS FIRST', seq, 'ASC NULLS FIRST', id, 'ASC NULLS FIRST')
        ) AS good_until
    FROM accepted_labels JOIN report_labelers USING (src)
    GROUP BY subject, labeler, val
), report_period;

CREATE TEMP VIEW report_labels AS FROM report_history WHERE in_period AND applied_at IS NOT NULL;

CREATE TEMP TABLE report_subjects AS
SELECT subject, min(applied_at) AS first_labeled_at,
    coalesce(min(labeler) FILTER (NOT retracted) < max(labeler) FILTER (NOT retracted), false) AS is_shared
FROM report_labels
GROUP BY subject;

-- Nothing is known of a label after the last thing that was heard from its labeler.
CREATE TEMP VIEW report_lives AS
SELECT labeler, retracted,
    greatest(report_seconds(applied_at, last_heard), 0) AS followed,
    CASE WHEN ended_at IS NOT NULL THEN greatest(report_seconds(applied_at, ended_at), 0) END AS lasted
FROM report_labels JOIN report_labelers USING (labeler)
WHERE is_live;

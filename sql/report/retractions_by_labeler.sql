-- How many of each labeler's live labels were retracted, and what is known of the rest. The busiest comes first.
SELECT name, counts.* EXCLUDE (labeler)
FROM (
    SELECT labeler, count(applied_at) AS labels,
        count(*) FILTER (is_live) AS live,
        count(*) FILTER (is_live AND report_history.retracted) AS retracted,
        count(applied_at) FILTER (NOT is_live) AS late,
        count(applied_at) FILTER (NOT is_live AND report_history.retracted) AS late_retracted,
        count(*) FILTER (applied_at IS NULL) AS lone_negations
    FROM report_history
    WHERE in_period
    GROUP BY labeler
) counts
JOIN report_labelers USING (labeler)
ORDER BY labels DESC, labeler ASC
LIMIT $1

-- The headline figures.
SELECT * FROM (
    SELECT count(*) AS labels,
        count(*) FILTER (in_force) AS in_force,
        count(*) FILTER (NOT in_force AND NOT retracted) AS expired,
        count(*) FILTER (is_live) AS live,
        count(*) FILTER (is_live AND retracted) AS retracted,
        count(DISTINCT labeler) AS labelers,
        count(DISTINCT val) AS label_values,
        count(*) FILTER (NOT report_is_plausible(applied_at)) AS misdated
    FROM report_labels
), (
    SELECT count(*) AS subjects FROM report_subjects
), (
    SELECT count(*) AS lone_negations FROM report_history WHERE in_period AND applied_at IS NULL
), (
    SELECT avg(followed::BIGINT) AS mean_followed FROM report_lives
), (
    SELECT count(*) AS invalid
    FROM labels, report_period
    WHERE sig_status = 'invalid' AND report_is_within(cts, since, until)
)

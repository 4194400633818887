-- What the 8 labelers that share most subjects with others have said, counted by kind of subject and by day.
--
-- A self-join would grow with the square of the labelers on a subject. Instead a set of labelers is one integer, with
-- a bit for each.
CREATE TEMP TABLE report_compared AS
SELECT labeler, name, place, (1 << place)::UTINYINT AS flag, kinds, first_day, last_day
FROM (
    SELECT labeler, row_number() OVER (ORDER BY count(DISTINCT subject) DESC, labeler ASC) - 1 AS place
    FROM report_labels SEMI JOIN (FROM report_subjects WHERE is_shared) USING (subject)
    WHERE NOT retracted
    GROUP BY labeler
    ORDER BY place ASC
    LIMIT 8
)
JOIN (
    SELECT labeler, bit_or(kind) AS kinds, min(dated_at)::DATE AS first_day, max(dated_at)::DATE AS last_day
    FROM report_history
    WHERE report_is_plausible(dated_at)
    GROUP BY labeler
) USING (labeler)
JOIN report_labelers USING (labeler);

-- Every known subject, dated by its first label from anyone, or else by its post. The labels from outside the period
-- count too, or a slower labeler would seem to have passed over the subjects at the period's end.
CREATE TEMP TABLE report_known AS
SELECT subject, kind, dated_at::DATE AS day, labeled_by
FROM (
    SELECT subject, min(kind) AS kind, coalesce(min(labeled_at), min(created_at)) AS dated_at,
        coalesce(bit_or(flag), 0) AS labeled_by
    FROM (
        SELECT subject, kind, dated_at AS labeled_at, CASE WHEN NOT retracted THEN flag END AS flag
        FROM report_history LEFT JOIN report_compared USING (labeler)
        UNION ALL BY NAME
        SELECT report_key(uri) AS subject, report_kind(uri) AS kind, created_at
        FROM posts
        WHERE origin IS DISTINCT FROM 'context'
    )
    WHERE EXISTS (FROM report_compared)
    GROUP BY subject
), report_period
WHERE report_is_plausible(dated_at) AND report_is_within(dated_at, since, until);

CREATE TEMP TABLE report_shared_values AS
SELECT val, bit_or(flag) AS used_by
FROM report_history JOIN report_compared USING (labeler)
GROUP BY val
HAVING bit_count(used_by) > 1;

-- A NULL val stands for any value. Only its rows include the subjects that none of these labelers has labeled.
CREATE TEMP TABLE report_verdicts AS
SELECT NULL::VARCHAR AS val, kind, day, labeled_by, count(*) AS subjects FROM report_known GROUP BY kind, day, labeled_by
UNION ALL
SELECT val, kind, day, said.labeled_by, count(*)
FROM (
    SELECT subject, val, bit_or(flag) AS labeled_by
    FROM report_history JOIN report_compared USING (labeler) SEMI JOIN report_shared_values USING (val)
    WHERE NOT retracted
    GROUP BY subject, val
) said
JOIN report_known USING (subject)
GROUP BY val, kind, day, said.labeled_by;

DROP TABLE report_known;

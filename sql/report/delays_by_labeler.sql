-- The spread of each labeler's delays, with the most measured first. It is NULL if none can be measured.
SELECT name, labels, early, undated, spread[1] AS p10, spread[2] AS median, spread[3] AS p90
FROM (
    SELECT labeler,
        count(*) FILTER (seconds >= 0) AS labels,
        count(*) FILTER (seconds < 0) AS early,
        count(*) FILTER (seconds IS NULL) AS undated,
        quantile_cont(seconds, [0.1, 0.5, 0.9]) FILTER (seconds >= 0) AS spread
    FROM report_delays
    GROUP BY labeler
)
JOIN report_labelers USING (labeler)
ORDER BY labels DESC, labeler ASC
LIMIT $1

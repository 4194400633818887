-- The spread of the delays of each labeler's values, commonest first.
SELECT name, val, labels, spread[1] AS p10, spread[2] AS median, spread[3] AS p90
FROM (
    SELECT labeler, val, count(*) AS labels, quantile_cont(seconds, [0.1, 0.5, 0.9]) AS spread
    FROM report_delays
    WHERE seconds >= 0
    GROUP BY labeler, val
)
JOIN report_labelers USING (labeler)
ORDER BY labels DESC, labeler ASC, val ASC
LIMIT $1

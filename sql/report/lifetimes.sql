-- How long each labeler's live labels lasted, of those that have ended, for each way of ending.
SELECT name, retracted, labels, spread[1] AS p10, spread[2] AS median, spread[3] AS p90
FROM (
    SELECT labeler, retracted, count(*) AS labels, quantile_cont(lasted, [0.1, 0.5, 0.9]) AS spread
    FROM report_lives
    WHERE lasted IS NOT NULL
    GROUP BY labeler, retracted
)
JOIN report_labelers USING (labeler)
ORDER BY labels DESC, labeler ASC, retracted DESC
LIMIT $1

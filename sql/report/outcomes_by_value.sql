-- What became of the labels of each value, commonest first.
SELECT val, count(*) AS labels, count(*) FILTER (retracted) AS retracted
FROM report_labels
GROUP BY val
ORDER BY labels DESC, val ASC
LIMIT $1

-- What became of the labels of each labeler, busiest first.
SELECT name, labels, retracted
FROM (SELECT labeler, count(*) AS labels, count(*) FILTER (retracted) AS retracted FROM report_labels GROUP BY labeler)
JOIN report_labelers USING (labeler)
ORDER BY labels DESC, labeler ASC
LIMIT $1

-- How many of each value's live labels were retracted, commonest value first.
SELECT val AS name, count(*) AS labels, count(*) FILTER (is_live) AS live,
    count(*) FILTER (is_live AND retracted) AS retracted
FROM report_labels
GROUP BY val
ORDER BY labels DESC, val ASC
LIMIT $1

-- How many of each value's subjects were gone, commonest value first.
SELECT val AS name, count(*) AS subjects, count(*) FILTER (is_gone) AS gone
FROM (SELECT DISTINCT subject, val FROM report_labels) JOIN report_answers USING (subject)
GROUP BY val
ORDER BY subjects DESC, val ASC
LIMIT $1

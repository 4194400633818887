-- How many subjects were gone, by the time from their first label to the last try at fetching them.
SELECT band AS name, count(*) AS subjects, count(*) FILTER (is_gone) AS gone
FROM (
    SELECT is_gone, CASE
        WHEN waited < 60 THEN 1 WHEN waited < 3600 THEN 2 WHEN waited < 86400 THEN 3 WHEN waited < 2592000 THEN 4
        WHEN waited IS NOT NULL THEN 5 ELSE 6
    END AS place
    FROM report_answers
)
JOIN (VALUES
    (1, 'Under 1 min'), (2, '1 min to 1 h'), (3, '1 h to 1 day'), (4, '1 to 30 days'), (5, '30 days or more'),
    (6, 'No plausible date')
) bands(place, band) USING (place)
GROUP BY place, band
ORDER BY place ASC

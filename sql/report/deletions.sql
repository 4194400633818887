-- Records and accounts that went after they were fetched, by when that was noticed.
SELECT reason, count(DISTINCT subject) AS total
FROM deletions, report_period
WHERE report_is_within(noticed_at, since, until)
GROUP BY reason
ORDER BY total DESC, reason ASC

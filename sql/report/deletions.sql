-- Records and accounts that went after they were fetched, by when that was noticed.
SELECT reason, count(DISTINCT subject) AS total
FROM deletions, report_period
WHERE coalesce(noticed_at >= since, true) AND coalesce(noticed_at < until, true)
GROUP BY reason
ORDER BY total DESC, reason ASC

-- Of the live labels that were followed to each age, how many had not ended by then. A younger label is left out even
-- if it has ended, since those of its age that have not cannot be counted yet.
SELECT age, count(followed) AS labels, count(followed) FILTER (lasted IS NULL OR lasted > seconds) AS standing
FROM (VALUES ('10 minutes', 600), ('1 hour', 3600), ('1 day', 86400), ('7 days', 604800), ('30 days', 2592000))
    ages(age, seconds)
LEFT JOIN report_lives ON followed >= seconds
GROUP BY age, seconds
ORDER BY seconds ASC

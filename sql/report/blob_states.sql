SELECT coalesce(state, 'unknown') AS outcome, count(DISTINCT (owner, blob_cid)) AS total
FROM report_blobs
GROUP BY outcome
ORDER BY outcome NOT IN ('hashed', 'stored') ASC, total DESC, outcome ASC

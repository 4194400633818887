-- The distinct PDQ hashes of quality $1 or more, numbered from 0.
CREATE TEMP TABLE report_pictures AS
SELECT row_number() OVER (ORDER BY pdq ASC) - 1 AS picture, pdq
FROM (SELECT DISTINCT pdq FROM report_blobs WHERE pdq_quality >= $1 AND regexp_full_match(pdq, '[0-9a-f]{64}'))

-- Posts and profiles are cut at the same two moments, and rows of one moment stay together.
CREATE TEMP TABLE export_cuts AS
SELECT min(dated_at) FILTER (place >= train_share) AS validation_from,
    min(dated_at) FILTER (place >= train_share + validation_share) AS test_from
FROM (
    SELECT dated_at, (rank() OVER (ORDER BY dated_at ASC NULLS FIRST) - 0.5) / (SELECT count(*) FROM export_clustered) AS place
    FROM export_clustered
), export_options;

CREATE TEMP VIEW export_assigned AS
SELECT is_profile,
    CASE WHEN dated_at >= test_from THEN 2 WHEN dated_at >= validation_from THEN 1 ELSE 0 END AS split,
    key, account, evidence, dated_at, content_matches, cluster
FROM export_clustered, export_cuts;

CREATE TEMP TABLE export_first_splits AS SELECT cluster, min(split) AS first_split FROM export_assigned GROUP BY cluster;

CREATE TEMP VIEW export_rows AS
SELECT * EXCLUDE (first_split), split > first_split AS seen_earlier FROM export_assigned JOIN export_first_splits USING (cluster);

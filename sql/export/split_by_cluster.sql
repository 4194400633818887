CREATE TEMP VIEW export_rows AS
SELECT is_profile, drawn_split::INTEGER AS split, key, account, evidence, dated_at, content_matches, cluster, false AS seen_earlier
FROM export_clustered;

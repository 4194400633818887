-- Splits are numbered: 0 is train, 1 validation and 2 test.
--
-- A cluster is known by its earliest row, and a hash of that row's author decides its split. Nothing else does, such as
-- its size or the room that is left, so later rows cannot move it.
CREATE TEMP TABLE export_splits AS
SELECT number AS cluster, (lot >= train_share)::INTEGER + (lot >= train_share + validation_share)::INTEGER AS split
FROM (
    SELECT *, export_lot(seed || ' split', if(links_authors, account, key)) AS lot
    FROM export_kept, export_options
    WHERE number IN (SELECT cluster FROM export_clusters)
);

CREATE TEMP TABLE export_rows AS
SELECT is_profile, split, key, account, evidence, dated_at, content_matches, cluster, false AS seen_earlier
FROM export_kept JOIN export_clusters USING (number) JOIN export_splits USING (cluster);

DROP TABLE export_splits;

-- The blobs whose bytes must not go out: those that anything under a takedown shows, or did until it was erased.
-- It does not go by `state`, since bytes may have been kept on purpose, or not be purged yet.
CREATE TEMP TABLE export_withheld AS
SELECT DISTINCT blob_cid
FROM all_blobs
WHERE state = 'withheld' OR export_key(owner) IN (FROM export_down) OR md5_number(did) IN (FROM export_down)
    OR blob_key IN (
        SELECT blob_key FROM erased_takedown_blobs
        WHERE export_key(owner) IN (FROM export_down) OR md5_number(did) IN (FROM export_down)
    );

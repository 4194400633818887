-- The blobs whose bytes must not go out: those that anything under a takedown shows, or did until it was erased.
-- It does not go by `state`, since bytes may have been kept on purpose, or not be purged yet.
CREATE TEMP TABLE export_withheld AS
WITH down AS (
    SELECT export_key(subject) AS key
    FROM (
        FROM ({takedowns})
        UNION ALL SELECT uri FROM active_labels WHERE val IN ('!takedown', '!suspend')
        UNION ALL SELECT subject FROM ozone_subject_status WHERE takendown
        UNION ALL SELECT did FROM accounts WHERE status IN ('takendown', 'suspended')
    ) AS subjects(subject)
)
SELECT DISTINCT blob_cid
FROM all_blobs
WHERE state = 'withheld' OR export_key(owner) IN (FROM down) OR md5_number(did) IN (FROM down) OR blob_key IN (
    SELECT blob_key FROM erased_takedown_blobs WHERE export_key(owner) IN (FROM down) OR md5_number(did) IN (FROM down)
);

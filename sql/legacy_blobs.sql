-- Finishes the blobs of a skywatch-tail database, once the extension has copied them and found those in its embeds.

DELETE FROM blobs
WHERE captured_at IS NOT NULL AND (post_uri, blob_cid) IN (SELECT (post_uri, blob_cid) FROM skywatch_tail_blobs);

INSERT INTO blob_queue BY NAME
SELECT DISTINCT blob_cid, did, owner, kind, 'directory' AS host
FROM (
    SELECT post_uri AS owner, * FROM blobs
    UNION ALL BY NAME
    SELECT 'at://' || did || '/app.bsky.actor.profile/self' AS owner, 'image' AS kind, * FROM profile_blobs
)
WHERE state = 'skipped' AND error IS NULL AND kind = 'image';

-- An UPDATE does no harm here: the transaction creates tables, which holds off checkpoints just the same.
UPDATE blobs SET state = 'stored' WHERE storage_path IS NOT NULL;
UPDATE profile_blobs SET state = 'stored' WHERE storage_path IS NOT NULL;

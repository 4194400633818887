-- Stand-ins for the views that later versions added, so that a file of version 1 can be read without being upgraded.

CREATE OR REPLACE TEMP VIEW accepted_labels AS
SELECT id, uri, cid, val, neg, cts, exp, src, seq, sig, sig_status, received_at, fingerprint
FROM labels
WHERE sig_status <> 'invalid';

CREATE OR REPLACE TEMP VIEW all_blobs AS
SELECT post_uri AS owner, * EXCLUDE (post_uri) FROM blobs
UNION ALL BY NAME
SELECT 'at://' || did || '/app.bsky.actor.profile/self' AS owner, 'image' AS kind, * FROM profile_blobs;

CREATE OR REPLACE TEMP VIEW untrusted_labelers AS SELECT '' AS did WHERE false;

CREATE OR REPLACE TEMP VIEW reports AS
SELECT '' AS subject, false AS is_appeal, NULL::TIMESTAMP AS resolved_at WHERE false;

CREATE OR REPLACE TEMP VIEW active_corrections AS SELECT '' AS subject, '' AS val, false AS applies WHERE false;

CREATE OR REPLACE TEMP VIEW models AS
SELECT '' AS name, '' AS kind, '' AS input, '' AS label, '' AS features, '' AS source, '' AS parameters, 0 AS version WHERE false;

CREATE OR REPLACE TEMP VIEW image_texts AS SELECT '' AS blob_cid, '' AS text, 0::BIGINT AS blob_key WHERE false;

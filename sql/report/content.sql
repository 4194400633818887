-- The outcome of fetching each labeled subject, and a row for each use of a blob by one.

CREATE TEMP TABLE report_fetches AS
SELECT coalesce(state, 'not_queued') AS state, reason, count(*) AS subjects
FROM report_subjects LEFT JOIN (SELECT report_key(subject) AS subject, state, reason FROM hydration) USING (subject)
GROUP BY ALL;

-- The subjects of which it is known whether they were still there. One that was stored and went later was there.
CREATE TEMP TABLE report_answers AS
SELECT subject, NOT was_stored AS is_gone, report_seconds(first_labeled_at, attempted_at) AS waited
FROM report_subjects JOIN (
    SELECT report_key(subject) AS subject, attempted_at, state = 'ok' OR stored_cid_key IS NOT NULL AS was_stored
    FROM hydration
    WHERE was_stored OR state IN ('not_found', 'account_inactive')
) USING (subject);

-- An account may be labeled under three names, and its avatar and banner belong to each.
CREATE TEMP TABLE report_blobs AS
SELECT subject, owner, did, blob_cid, state, pdq, pdq_quality
FROM (
    SELECT report_key(post_uri) AS subject, post_uri AS owner, coalesce(did, split_part(post_uri, '/', 3)) AS did,
        blob_cid, state, pdq, pdq_quality
    FROM blobs
    UNION ALL
    SELECT report_key(unnest([did, 'at://' || did, 'at://' || did || '/app.bsky.actor.profile/self'])), did, did,
        blob_cid, state, pdq, pdq_quality
    FROM profile_blobs
) SEMI JOIN report_subjects USING (subject);

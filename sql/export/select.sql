-- Decides for each stored post and profile whether it is exported, and as what.

CREATE TEMP VIEW export_stored AS
SELECT false AS is_profile, md5_number(uri) AS key, md5_number(did) AS account,
    if(cid IS NULL, NULL, hash(cid)) AS cid_key,
    least(created_at, fetched_at) AS existed_at, -- an author can claim any date
    origin IS NOT DISTINCT FROM 'sample' AS is_sampled
FROM posts
WHERE contains(uri, '/app.bsky.feed.post/') -- skywatch-tail stored other records here too
UNION ALL
SELECT true, md5_number(did), md5_number(did), if(cid IS NULL, NULL, hash(cid)), fetched_at, false FROM profiles;

-- A term is one labeler's use of one value.
CREATE TEMP TABLE export_terms AS
SELECT row_number() OVER ()::INTEGER AS term, src, val,
    (val IN (FROM export_chosen_labels) OR NOT EXISTS (FROM export_chosen_labels))
        AND (src IN (FROM export_chosen_labelers) OR NOT EXISTS (FROM export_chosen_labelers)) AS is_chosen
FROM (SELECT DISTINCT src, val FROM accepted_labels);

-- Where each term stands on each stored subject and on each author, by the rules of active_labels and labeled_posts.
-- Those views cannot be narrowed to some labelers, and build their lists for all rows at once.
CREATE TEMP TABLE export_verdicts AS
WITH history AS (
    SELECT export_key(uri) AS key, term, is_chosen, neg, cts, seq, id,
        export_is_profile(uri) AS on_profile,
        starts_with(uri, 'at://') AS spelling, -- a negation applies only to the same spelling of an account
        NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now()))) AS in_force,
        if(cid IS NULL OR NOT (on_profile OR contains(uri, '/app.bsky.feed.post/')), NULL, hash(cid)) AS cid_key
    FROM accepted_labels JOIN export_terms USING (src, val)
)
SELECT key, term, is_chosen, on_profile, in_force, neg AS negated,
    first_value(if(neg, NULL, [cid_key]) IGNORE NULLS) OVER whole [1] AS cid_key,
    coalesce(min(if(neg, NULL, cts)) OVER whole, cts) AS labeled_at
FROM history
SEMI JOIN (SELECT key FROM export_stored UNION ALL SELECT DISTINCT account FROM export_stored) USING (key)
WINDOW latest_first AS (PARTITION BY key, term, on_profile, spelling ORDER BY cts DESC, seq DESC NULLS LAST, id DESC),
    whole AS (latest_first ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
QUALIFY row_number() OVER latest_first = 1;

CREATE TEMP TABLE export_subjects AS
WITH judged AS (
    SELECT key,
        bool_or(is_chosen) AS has_chosen,
        bool_or(is_chosen AND in_force) AS is_labeled,
        bool_or(is_chosen AND negated) AS is_retracted,
        min(if(is_chosen, labeled_at, NULL)) AS labeled_at,
        min(if(is_chosen, cid_key, NULL)) AS min_cid_key,
        max(if(is_chosen, cid_key, NULL)) AS max_cid_key
    FROM export_verdicts
    GROUP BY key
), deleted AS (
    SELECT export_key(subject) AS key, starts_with(subject, 'did:') AS is_account
    FROM (SELECT subject FROM deletions UNION ALL SELECT subject FROM sample_removals UNION ALL FROM ozone_deleted_subjects)
    UNION ALL
    SELECT md5_number(did), true FROM accounts WHERE status IN ('deleted', 'deactivated')
), opted_out AS (
    SELECT md5_number(did) FROM accounts WHERE hides_from_logged_out
    UNION ALL
    SELECT md5_number(did) FROM profiles WHERE list_contains(self_labels ->> '$[*]', '!no-unauthenticated')
    UNION ALL
    SELECT key FROM export_verdicts JOIN export_terms USING (term) WHERE in_force AND val = '!no-unauthenticated'
), not_looked_up AS (
    SELECT md5_number(did) FROM accounts WHERE hides_from_logged_out IS NULL
), suspected AS (
    SELECT export_key(subject) FROM ozone_events
    WHERE type IN ('modEventReport', 'modEventEscalate', 'modEventTakedown', 'modEventLabel')
    UNION ALL
    SELECT export_key(subject) FROM reports
    UNION ALL
    SELECT export_key(uri) FROM takedowns -- these are kept whatever CAPTURE_LABELS says
    UNION ALL
    -- A label may name a post by its author's handle, and the post be stored a second time under the DID.
    SELECT export_key('at://' || did || '/app.bsky.feed.post/' || split_part(uri, '/', 5))
    FROM posts WHERE NOT starts_with(uri, 'at://did:')
), weighed AS (
    SELECT s.is_profile, s.key, s.account, s.is_sampled,
        CASE
            WHEN j.is_labeled THEN 'labeled'
            WHEN j.is_retracted THEN 'retracted'
            WHEN r.key IS NOT NULL THEN 'reviewed_negative'
            WHEN j.key IS NULL AND o.presumed_negatives AND NOT s.is_suspected THEN 'presumed_negative'
        END::ENUM ('labeled', 'retracted', 'reviewed_negative', 'presumed_negative') AS evidence,
        CASE evidence
            WHEN 'reviewed_negative' THEN r.reviewed_at
            WHEN 'presumed_negative' THEN s.existed_at
            ELSE j.labeled_at
        END AS dated_at,
        coalesce(
            CASE evidence
                WHEN 'reviewed_negative' THEN r.cid_key = s.cid_key
                ELSE j.min_cid_key = s.cid_key AND j.max_cid_key = s.cid_key
            END,
            true
        ) AS content_matches,
        j.has_chosen
    FROM (SELECT *, key IN (FROM suspected) AS is_suspected FROM export_stored) s
    LEFT JOIN judged j ON j.key = s.key
    LEFT JOIN export_reviewed r ON r.key = s.key
    CROSS JOIN export_options o
)
SELECT is_profile, key, account, evidence, dated_at, content_matches,
    CASE
        WHEN evidence IS NULL AND has_chosen THEN 'expired'
        WHEN evidence IS NULL AND NOT has_chosen THEN 'not_chosen'
        WHEN evidence IS NULL AND presumed_negatives THEN 'suspected'
        WHEN evidence IS NULL THEN 'unlabeled'
        WHEN NOT coalesce((since IS NULL OR dated_at >= since) AND (until IS NULL OR dated_at < until), false)
            THEN 'out_of_range'
        WHEN key IN (SELECT key FROM deleted) OR account IN (SELECT key FROM deleted WHERE is_account) THEN 'deleted'
        WHEN NOT include_opted_out AND account IN (FROM opted_out) THEN 'opted_out'
        WHEN NOT include_opted_out AND is_sampled AND evidence = 'presumed_negative' AND account IN (FROM not_looked_up)
            THEN 'opt_out_unknown'
        WHEN NOT include_changed AND NOT content_matches THEN 'changed'
    END::ENUM (
        'expired', 'not_chosen', 'suspected', 'unlabeled', 'out_of_range', 'deleted', 'opted_out', 'opt_out_unknown',
        'changed'
    ) AS left_out
FROM weighed, export_options;

-- Numbered in the order of a hash, so that the order of storing makes no difference.
CREATE TEMP TABLE export_authors AS
SELECT (row_number() OVER (ORDER BY account ASC) - 1)::INTEGER AS author, account,
    count(*) FILTER (NOT is_profile) AS posts, count(*) FILTER (is_profile) AS profiles
FROM export_subjects
WHERE left_out IS NULL
GROUP BY account;

CREATE TEMP VIEW export_kept AS
SELECT * EXCLUDE (left_out, posts, profiles) FROM export_subjects JOIN export_authors USING (account) WHERE left_out IS NULL;

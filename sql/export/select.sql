-- Decides for each stored post and profile whether it is exported, and as what.

CREATE TEMP VIEW export_stored AS
SELECT false AS is_profile, md5_number(uri) AS key, md5_number(did) AS account,
    if(cid IS NULL, NULL, hash(cid)) AS cid_key,
    least(created_at, fetched_at) AS existed_at, -- an author can claim any date
    fetched_at AS stored_at,
    origin IS NOT DISTINCT FROM 'sample' AS is_sampled, origin IS NOT DISTINCT FROM 'context' AS is_context,
    coalesce(origin IN ('fetched', 'context'), false) AS needs_label
FROM posts
WHERE contains(uri, '/app.bsky.feed.post/') -- skywatch-tail stored other records here too
UNION ALL
SELECT true, md5_number(did), md5_number(did), if(cid IS NULL, NULL, hash(cid)), fetched_at,
    least(fetched_at, first_fetched_at), false, false, false
FROM profiles LEFT JOIN (
    -- A profile is fetched again with each new label.
    SELECT split_part(uri, '/', 3) AS did, min(fetched_at) AS first_fetched_at
    FROM records WHERE collection = 'app.bsky.actor.profile' GROUP BY 1
) USING (did);

-- No correction can undo an account's opt-out.
CREATE TEMP TABLE export_corrections AS
SELECT export_key(subject) AS key, val, applies FROM active_corrections WHERE val <> '!no-unauthenticated';

-- A term is one labeler's use of one value. Corrections count as the work of a labeler with no name.
CREATE TEMP TABLE export_terms AS
SELECT row_number() OVER ()::INTEGER AS term, *,
    has_chosen_value
        AND (src IS NULL OR src IN (FROM export_chosen_labelers) OR NOT EXISTS (FROM export_chosen_labelers)) AS is_chosen
FROM (
    SELECT *, val IN (FROM export_chosen_labels) OR NOT EXISTS (FROM export_chosen_labels) AS has_chosen_value
    FROM (SELECT src, val FROM accepted_labels UNION SELECT NULL, val FROM export_corrections)
);

-- Where each term stands on each stored subject and on each author, by the rules of active_labels and labeled_posts.
-- Those views cannot be narrowed to some labelers, and build their lists for all rows at once.
CREATE TEMP TABLE export_verdicts AS
WITH history AS (
    SELECT export_key(uri) AS key, term, is_chosen, neg, cts, seq, id, received_at,
        export_is_profile(uri) AS on_profile,
        starts_with(uri, 'at://') AS spelling, -- a negation applies only to the same spelling of an account
        NOT neg AND (exp IS NULL OR exp > make_timestamp(epoch_us(now()))) AS in_force,
        if(cid IS NULL OR NOT (on_profile OR contains(uri, '/app.bsky.feed.post/')), NULL, hash(cid)) AS cid_key
    FROM accepted_labels JOIN export_terms USING (src, val) ANTI JOIN export_own_labels USING (src, uri, val, cts)
)
SELECT key, term, is_chosen, on_profile, in_force, neg AS negated,
    false AS is_correction, min(received_at) OVER whole AS received_at,
    first_value(if(neg, NULL, [cid_key]) IGNORE NULLS) OVER whole [1] AS cid_key,
    coalesce(min(if(neg, NULL, cts)) OVER whole, cts) AS labeled_at
FROM history
SEMI JOIN (SELECT key FROM export_stored UNION ALL SELECT DISTINCT account FROM export_stored) USING (key)
WINDOW latest_first AS (PARTITION BY key, term, on_profile, spelling ORDER BY cts DESC, seq DESC NULLS LAST, id DESC),
    whole AS (latest_first ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
QUALIFY row_number() OVER latest_first = 1;

-- An overruled label keeps its dates and its version. No UPDATE is logged or holds off a checkpoint in a temporary table.
UPDATE export_verdicts SET in_force = false, negated = false
FROM (SELECT key, term FROM export_corrections JOIN export_terms USING (val)) overruled
WHERE overruled.key = export_verdicts.key AND overruled.term = export_verdicts.term;

INSERT INTO export_verdicts BY NAME
SELECT key, term, is_chosen, false AS on_profile, applies AS in_force, false AS negated, true AS is_correction
FROM export_corrections JOIN export_terms USING (val)
WHERE src IS NULL;

CREATE TEMP TABLE export_deleted AS
SELECT export_key(subject) AS key, starts_with(subject, 'did:') AS is_account
FROM (SELECT subject FROM deletions UNION ALL SELECT subject FROM sample_removals UNION ALL FROM ozone_deleted_subjects)
UNION ALL
SELECT md5_number(did), true FROM accounts WHERE status IN ('deleted', 'deactivated');

CREATE TEMP TABLE export_opted_out AS
SELECT md5_number(did) FROM accounts WHERE hides_from_logged_out
UNION ALL
SELECT md5_number(did) FROM profiles WHERE list_contains(self_labels ->> '$[*]', '!no-unauthenticated')
UNION ALL
SELECT key FROM export_verdicts JOIN export_terms USING (term) WHERE in_force AND val = '!no-unauthenticated';

-- The records and accounts that are taken down: by a label, in Ozone, or by their host.
CREATE TEMP TABLE export_down AS
SELECT export_key(subject) AS key
FROM (
    FROM ({takedowns})
    UNION ALL SELECT uri FROM active_labels WHERE val IN ('!takedown', '!suspend') AND src NOT IN (FROM untrusted_labelers)
    UNION ALL SELECT subject FROM ozone_subject_status WHERE takendown
    UNION ALL SELECT did FROM accounts WHERE status IN ('takendown', 'suspended')
) AS subjects(subject);

CREATE TEMP VIEW export_not_looked_up AS SELECT md5_number(did) FROM accounts WHERE hides_from_logged_out IS NULL;

CREATE TEMP VIEW export_weighed AS
WITH judged AS (
    SELECT key,
        bool_or(is_chosen) AS has_chosen,
        bool_or(is_chosen AND is_correction) AS is_corrected,
        bool_or(NOT is_correction) AS has_labels,
        -- A chosen value from another labeler, or a takedown that gives no reason, may well make it a positive.
        bool_or(has_chosen_value OR val IN ('!takedown', '!suspend', '!hide')) AS is_doubtful,
        min(labeled_at) AS first_labeled_at,
        min(received_at) AS received_at,
        min(if(is_chosen, received_at, NULL)) AS chosen_received_at,
        bool_or(is_chosen AND in_force) AS is_labeled,
        bool_or(is_chosen AND negated) AS is_retracted,
        min(if(is_chosen, labeled_at, NULL)) AS chosen_at,
        min(if(is_chosen, cid_key, NULL)) AS min_cid_key,
        max(if(is_chosen, cid_key, NULL)) AS max_cid_key
    FROM export_verdicts JOIN (SELECT term, val, has_chosen_value FROM export_terms) USING (term)
    GROUP BY key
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
    SELECT s.is_profile, s.key, s.account, s.is_sampled, s.is_context, s.existed_at,
        CASE
            WHEN j.is_labeled THEN 'labeled'
            WHEN j.is_corrected THEN 'corrected'
            WHEN j.is_retracted THEN 'retracted'
            WHEN r.key IS NOT NULL THEN 'reviewed_negative'
            WHEN j.has_labels AND o.other_label_negatives AND NOT j.is_doubtful AND NOT s.is_taken_down THEN 'other_label'
            WHEN j.has_labels IS NOT true AND o.presumed_negatives AND NOT s.is_suspected AND NOT s.is_context
                THEN 'presumed_negative'
        END::ENUM ('labeled', 'corrected', 'retracted', 'reviewed_negative', 'other_label', 'presumed_negative') AS evidence,
        CASE evidence
            WHEN 'reviewed_negative' THEN r.reviewed_at
            WHEN 'other_label' THEN j.first_labeled_at
            ELSE coalesce(j.chosen_at, s.existed_at)
        END AS dated_at,
        -- When an export like this one could first have had it.
        greatest(s.stored_at, CASE
            WHEN evidence = 'reviewed_negative' THEN r.reviewed_at
            WHEN j.chosen_received_at > j.received_at AND NOT o.other_label_negatives THEN j.chosen_received_at
            WHEN s.needs_label OR NOT o.presumed_negatives THEN j.received_at
        END) AS arrived_at,
        coalesce(
            CASE evidence
                WHEN 'reviewed_negative' THEN r.cid_key = s.cid_key
                ELSE j.min_cid_key = s.cid_key AND j.max_cid_key = s.cid_key
            END,
            true
        ) AS content_matches,
        j.has_chosen, j.has_labels
    FROM (
        SELECT *, key IN (FROM suspected) AS is_suspected,
            key IN (FROM export_down) OR account IN (FROM export_down) AS is_taken_down
        FROM export_stored
    ) s
    LEFT JOIN judged j ON j.key = s.key
    LEFT JOIN export_reviewed r ON r.key = s.key
    CROSS JOIN export_options o
)
SELECT is_profile, key, account, evidence, dated_at, content_matches, existed_at, arrived_at,
    CASE
        WHEN evidence IS NULL AND has_chosen THEN 'expired'
        WHEN evidence IS NULL AND has_labels THEN 'not_chosen'
        WHEN evidence IS NULL AND is_context THEN 'context'
        WHEN evidence IS NULL AND presumed_negatives THEN 'suspected'
        WHEN evidence IS NULL THEN 'unlabeled'
        WHEN evidence IN ('other_label', 'presumed_negative') AND key IN (SELECT export_key(uri) FROM export_own_labels)
            THEN 'suspected'
        WHEN NOT coalesce((since IS NULL OR dated_at >= since) AND (until IS NULL OR dated_at < until), false)
            THEN 'out_of_range'
        WHEN key IN (SELECT key FROM export_deleted) OR account IN (SELECT key FROM export_deleted WHERE is_account) THEN 'deleted'
        WHEN NOT include_opted_out AND account IN (FROM export_opted_out) THEN 'opted_out'
        WHEN NOT include_opted_out AND (is_sampled OR is_context) AND has_labels IS NOT true
            AND evidence <> 'reviewed_negative' AND account IN (FROM export_not_looked_up) THEN 'opt_out_unknown'
        WHEN NOT include_changed AND NOT content_matches THEN 'changed'
    END::ENUM (
        'expired', 'not_chosen', 'suspected', 'unlabeled', 'out_of_range', 'deleted', 'opted_out', 'opt_out_unknown',
        'changed', 'context'
    ) AS left_out
FROM weighed, export_options;

-- Numbered from the earliest, so that a cluster's lowest number stays on one row as the data grows. The negatives beyond
-- the ratio are clustered too, so that those which are drawn make no difference to the splits.
CREATE TEMP TABLE export_subjects AS
WITH subjects AS MATERIALIZED (
    FROM export_weighed
), positives AS (
    SELECT is_profile, count(*) FILTER (evidence = 'labeled') AS positives
    FROM subjects WHERE left_out IS NULL GROUP BY is_profile
), surplus AS (
    SELECT key
    FROM subjects JOIN positives USING (is_profile), export_options
    WHERE negatives_per_positive IS NOT NULL AND left_out IS NULL AND evidence <> 'labeled'
    -- What somebody has looked at and cleared comes first.
    QUALIFY row_number() OVER (
        PARTITION BY is_profile
        ORDER BY evidence IN ('other_label', 'presumed_negative') ASC, export_lot(seed || ' draw', key) ASC, key ASC
    ) > round(negatives_per_positive * positives)
)
SELECT (row_number() OVER earliest_first - 1)::INTEGER AS number,
    * EXCLUDE (arrived_at), left_out IS NULL AND key NOT IN (FROM surplus) AS is_exported
FROM subjects
WINDOW earliest_first AS (ORDER BY left_out IS NULL DESC, arrived_at ASC NULLS FIRST, dated_at ASC NULLS FIRST, key ASC)
ORDER BY number ASC;

CREATE TEMP VIEW export_kept AS FROM export_subjects WHERE left_out IS NULL;

-- `export_clusters` is filled in the order of the numbers. A join by place needs no memory.
CREATE TEMP VIEW export_clustered AS FROM export_subjects POSITIONAL JOIN export_clusters WHERE is_exported;

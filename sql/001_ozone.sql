-- Ozone's events, and what follows from them, in schema version 1.

CREATE TABLE ozone_events (
    id BIGINT NOT NULL,
    type VARCHAR NOT NULL,
    subject VARCHAR NOT NULL,
    created_by VARCHAR NOT NULL,
    created_at TIMESTAMP NOT NULL,
    event JSON NOT NULL,
    did VARCHAR NOT NULL,
    subject_type VARCHAR NOT NULL,
    subject_cid VARCHAR,
    convo_id VARCHAR,
    message_id VARCHAR,
    subject_blob_cids JSON,
    mod_tool JSON,
    happened_at TIMESTAMP,
    strike_expires_at TIMESTAMP,
    received_at TIMESTAMP
);

-- The subjects whose last word from their host, as Ozone heard it, is that they are gone.
CREATE VIEW ozone_deleted_subjects AS
SELECT subject
FROM ozone_events
WHERE type IN ('recordEvent', 'accountEvent') OR (type = 'identityEvent' AND json_extract_string(event, '$.tombstone') = 'true')
GROUP BY subject
HAVING arg_max(
    type = 'identityEvent'
        OR coalesce(json_extract_string(event, '$.op'), json_extract_string(event, '$.status'), '') IN ('delete', 'deleted', 'deactivated'),
    id
);

-- Ozone applies events one by one, in the order of their ids. Nearly every field is settled by the
-- last event of some kind, so the fold is a few aggregates rather than a loop.
--
-- DuckDB looks up the names in a macro in the caller's database, not the macro's. So this one calls
-- no other macro, and takes `database`.
CREATE MACRO ozone_status_at(moment, database := NULL) AS TABLE
WITH events AS NOT MATERIALIZED (
    FROM query('FROM ' || coalesce('"' || replace(database, '"', '""') || '".main.', '') || 'ozone_events')
    -- Through text, every type of argument shows whether it has a zone. One that has none is in UTC.
    WHERE created_at <= CASE
        WHEN regexp_matches(moment::VARCHAR, ':[0-9.]+ *[-+A-Za-z]')
            THEN make_timestamp(epoch_us(moment::VARCHAR::TIMESTAMPTZ))
        ELSE moment::VARCHAR::TIMESTAMP
    END
), classified AS (
    SELECT id, subject, did, subject_type, subject_cid, created_by, created_at, event,
        CASE WHEN type = 'modEventReport' THEN json_extract_string(event, '$.reportType') IN (
            'com.atproto.moderation.defs#reasonAppeal', 'tools.ozone.report.defs#reasonAppeal'
        ) END AS is_appeal,
        type IN (
            'modEventAcknowledge', 'modEventEscalate', 'modEventTakedown', 'modEventReverseTakedown', 'modEventComment',
            'modEventMute', 'modEventUnmute', 'modEventMuteReporter', 'modEventUnmuteReporter'
        ) AS is_review,
        type
    FROM events
    WHERE CASE type
        WHEN 'modEventReport' THEN json_extract_string(event, '$.isReporterMuted') IS DISTINCT FROM 'true'
        WHEN 'recordEvent' THEN json_extract_string(event, '$.op') IN ('update', 'delete')
        ELSE true
    END
), reviews AS (
    SELECT subject,
        any_value(did) AS did,
        bool_and(subject_type = 'unknown') AS is_unknown,
        arg_min(subject_cid, id) AS subject_cid,
        min(created_at) AS created_at,
        max(created_at) AS updated_at,
        max(CASE WHEN type IN ('modEventAcknowledge', 'modEventTakedown', 'modEventReverseTakedown') THEN id ELSE 0 END) AS closed_id,
        max(CASE WHEN type = 'modEventEscalate' OR is_appeal THEN id END) AS escalated_id,
        max(CASE WHEN type = 'modEventReport' THEN id END) AS reported_id,
        max(CASE WHEN is_appeal THEN id END) AS appealed_id,
        max(CASE WHEN type = 'modEventResolveAppeal' THEN id END) AS resolved_id,
        max(CASE WHEN type = 'modEventTakedown' THEN id END) AS takedown_id,
        max(CASE WHEN type = 'modEventReverseTakedown' THEN id ELSE 0 END) AS reversal_id,
        arg_max(created_by, CASE WHEN is_review THEN id END) AS last_reviewed_by,
        arg_max(created_at, CASE WHEN is_review THEN id END) AS last_reviewed_at,
        arg_max(created_at, CASE WHEN type = 'modEventReport' THEN id END) AS last_reported_at,
        arg_max(created_at, CASE WHEN is_appeal THEN id END) AS last_appealed_at
    FROM classified
    GROUP BY subject
), settings AS (
    -- The rarer fields have an aggregate of their own, so that most subjects carry no state for them.
    SELECT subject,
        arg_max_null(CASE WHEN type = 'modEventTakedown' THEN created_at + duration END, id)
            FILTER (type IN ('modEventTakedown', 'modEventReverseTakedown')) AS suspend_until,
        arg_max_null(CASE WHEN type = 'modEventMute' THEN created_at + coalesce(duration, to_hours(24)) END, id)
            FILTER (type IN ('modEventMute', 'modEventUnmute')) AS mute_until,
        arg_max_null(CASE WHEN type = 'modEventMuteReporter' THEN created_at + coalesce(duration, to_hours(24)) END, id)
            FILTER (type IN ('modEventMuteReporter', 'modEventUnmuteReporter')) AS mute_reporting_until,
        arg_max_null(nullif(json_extract_string(event, '$.comment'), ''), id) FILTER (type = 'modEventComment') AS comment,
        arg_max(TRY_CAST(json_extract_string(event, '$.score') AS INTEGER), id)
            FILTER (type = 'modEventPriorityScore') AS priority_score
    FROM (
        SELECT *, to_hours(nullif(TRY_CAST(json_extract_string(event, '$.durationInHours') AS INTEGER), 0)) AS duration
        FROM events
        WHERE CASE WHEN type = 'modEventComment' THEN json_extract_string(event, '$.sticky') = 'true' ELSE type IN (
            'modEventTakedown', 'modEventReverseTakedown', 'modEventPriorityScore',
            'modEventMute', 'modEventUnmute', 'modEventMuteReporter', 'modEventUnmuteReporter'
        ) END
    )
    GROUP BY subject
), blobs AS (
    SELECT subject, json_extract_string(arg_max(subject_blob_cids, id), '$[*]') AS subject_blob_cids
    FROM events
    WHERE CASE WHEN json_array_length(subject_blob_cids) > 0 THEN
        type NOT IN ('accountEvent', 'identityEvent', 'recordEvent')
        AND json_extract_string(event, '$.isReporterMuted') IS DISTINCT FROM 'true'
    END
    GROUP BY subject
), tags_added AS (
    SELECT subject, id, unnest(added) AS tag, generate_subscripts(added, 1) AS place
    FROM (SELECT subject, id, json_extract_string(event, '$.add[*]') AS added FROM events WHERE type = 'modEventTag')
), tags_removed AS (
    SELECT subject, tag, max(id) AS id
    FROM (SELECT subject, id, unnest(json_extract_string(event, '$.remove[*]')) AS tag FROM events WHERE type = 'modEventTag')
    GROUP BY subject, tag
), tags AS (
    -- A tag takes its place from the first time that it was added since it was last removed.
    SELECT subject, list_select(list(tag), list_grade_up(list(since), 'ASC')) AS tags
    FROM (
        SELECT subject, tag, min(a.id::HUGEINT * 4294967296 + place) AS since
        FROM tags_added a LEFT JOIN tags_removed r USING (subject, tag)
        WHERE a.id > coalesce(r.id, 0)
        GROUP BY subject, tag
    )
    GROUP BY subject
), hosting_events AS (
    SELECT subject, id, type, coalesce(happened_at, created_at) AS happened_at,
        CASE type
            WHEN 'accountEvent' THEN nullif(json_extract_string(event, '$.status'), '')
            WHEN 'identityEvent' THEN CASE WHEN json_extract_string(event, '$.tombstone') = 'true' THEN 'tombstoned' END
            ELSE CASE json_extract_string(event, '$.op') WHEN 'update' THEN 'active' WHEN 'delete' THEN 'deleted' END
        END AS status,
        type = 'accountEvent' AND json_extract_string(event, '$.active') = 'true'
            AND coalesce(status, '') NOT IN ('deleted', 'deactivated') AS is_active
    FROM events
    WHERE type IN ('accountEvent', 'identityEvent', 'recordEvent')
), hosting AS (
    SELECT subject,
        arg_max(CASE WHEN reactivates THEN 'active' ELSE status END, id) AS hosting_status,
        arg_max(happened_at, id) FILTER (type <> 'recordEvent' OR status = 'active') AS hosting_updated_at,
        arg_max(happened_at, id) FILTER (status = CASE type WHEN 'identityEvent' THEN 'tombstoned' ELSE 'deleted' END)
            AS hosting_deleted_at,
        arg_max(happened_at, id) FILTER (status = 'deactivated') AS hosting_deactivated_at,
        arg_max(happened_at, id) FILTER (reactivates) AS hosting_reactivated_at
    FROM (
        -- `active` undoes a deactivation and nothing else. Events that can change no status are passed over.
        SELECT *,
            is_active AND lag(status) OVER (PARTITION BY subject, status NOTNULL OR is_active IS TRUE ORDER BY id ASC) = 'deactivated'
                AS reactivates
        FROM hosting_events
    )
    GROUP BY subject
), age_assurance AS (
    -- The user's own events count after a purge or a reset, but not after any other override.
    SELECT subject,
        user_id > coalesce(staff_id, 0) AND coalesce(override, 'reset') = 'reset' AS is_by_user,
        CASE WHEN is_by_user THEN claimed ELSE override END AS age_assurance_state,
        CASE WHEN is_by_user THEN 'user' WHEN override NOTNULL THEN 'admin' END AS age_assurance_updated_by
    FROM (
        SELECT subject,
            max(id) FILTER (type = 'ageAssuranceEvent') AS user_id,
            arg_max(status, id) FILTER (type = 'ageAssuranceEvent') AS claimed,
            max(id) FILTER (type <> 'ageAssuranceEvent') AS staff_id,
            arg_max_null(status, id) FILTER (type <> 'ageAssuranceEvent') AS override
        FROM (
            SELECT subject, id, type, json_extract_string(event, '$.status') AS status
            FROM events
            WHERE type IN ('ageAssuranceEvent', 'ageAssuranceOverrideEvent', 'ageAssurancePurgeEvent')
        )
        GROUP BY subject
    )
)
SELECT subject, did,
    CASE
        WHEN is_unknown THEN 'unknown'
        WHEN subject = did THEN 'account'
        WHEN subject LIKE 'at://%/chat.bsky.convo/%' THEN 'conversation'
        ELSE 'record'
    END AS subject_type,
    subject_cid,
    coalesce(subject_blob_cids, []) AS subject_blob_cids,
    CASE
        WHEN escalated_id > closed_id THEN 'escalated'
        WHEN reported_id > closed_id THEN 'open'
        WHEN closed_id > 0 THEN 'closed'
        ELSE 'none'
    END AS review_state,
    coalesce(takedown_id > reversal_id, false) AS takendown,
    CASE
        WHEN appealed_id NOTNULL THEN appealed_id > greatest(resolved_id, takedown_id, 0)
        WHEN resolved_id NOTNULL THEN false
    END AS appealed,
    comment,
    coalesce(tags.tags, []) AS tags,
    coalesce(priority_score, 0) AS priority_score,
    last_reviewed_by, last_reviewed_at, last_reported_at, last_appealed_at,
    mute_until, mute_reporting_until, suspend_until,
    coalesce(hosting_status, 'unknown') AS hosting_status,
    hosting_updated_at, hosting_deleted_at, hosting_deactivated_at, hosting_reactivated_at,
    coalesce(age_assurance_state, 'unknown') AS age_assurance_state,
    age_assurance_updated_by,
    created_at, updated_at
FROM reviews
    LEFT JOIN settings USING (subject)
    LEFT JOIN blobs USING (subject)
    LEFT JOIN tags USING (subject)
    LEFT JOIN hosting USING (subject)
    LEFT JOIN age_assurance USING (subject);

CREATE VIEW ozone_subject_status AS FROM ozone_status_at('infinity');

-- As in Ozone, a group of counts is NULL for an account that has nothing in that group.
CREATE VIEW ozone_account_stats AS
WITH events AS NOT MATERIALIZED (
    SELECT *,
        CASE WHEN type = 'modEventReport' THEN json_extract_string(event, '$.reportType') IN (
            'com.atproto.moderation.defs#reasonAppeal', 'tools.ozone.report.defs#reasonAppeal'
        ) END AS is_appeal,
        CASE WHEN type = 'modEventTakedown' THEN coalesce(json_extract_string(event, '$.durationInHours'), '0') <> '0' END
            AS is_suspension
    FROM ozone_events
), on_account AS (
    SELECT did,
        count(*) FILTER (NOT is_appeal) AS report_count,
        count(*) FILTER (is_appeal) AS appeal_count,
        count(*) FILTER (type = 'modEventEscalate') AS escalate_count,
        count(*) FILTER (NOT is_suspension) AS takedown_count,
        count(*) FILTER (is_suspension) AS suspend_count
    FROM events
    WHERE subject_type = 'account'
    GROUP BY did
), on_records AS (
    SELECT did,
        sum(reports)::BIGINT AS total_reports,
        count(*) FILTER (reports > 0) AS reported_count,
        count(*) FILTER (escalated) AS escalated_count,
        count(*) FILTER (appealed) AS appealed_count
    FROM (
        SELECT did,
            count(*) FILTER (NOT is_appeal) AS reports,
            bool_or(type = 'modEventEscalate') AS escalated,
            bool_or(is_appeal) AS appealed
        FROM events
        WHERE subject_type IN ('record', 'message', 'conversation') AND subject <> did
        -- Here alone Ozone tells a conversation that is named by URI from one that is named by id.
        GROUP BY did, subject, subject_type = 'record'
    )
    GROUP BY did
), of_statuses AS (
    SELECT did,
        count(*) AS subject_count,
        count(*) FILTER (review_state IN ('open', 'escalated')) AS pending_count,
        count(*) FILTER (review_state IN ('closed', 'none')) AS processed_count,
        count(*) FILTER (takendown) AS takendown_count
    FROM ozone_status_at('infinity') -- not the view: IMPORT DATABASE makes views in the order of their names
    WHERE subject_type IN ('record', 'conversation')
    GROUP BY did
), strikes AS (
    SELECT did,
        sum(CASE WHEN strike_expires_at <= make_timestamp(epoch_us(now())) THEN 0 ELSE strikes END)::BIGINT
            AS active_strike_count,
        sum(strikes)::BIGINT AS total_strike_count,
        min(created_at) AS first_strike_at,
        max(created_at) AS last_strike_at
    FROM (
        SELECT *, TRY_CAST(json_extract_string(event, '$.strikeCount') AS INTEGER) AS strikes
        FROM ozone_events
        WHERE type IN ('modEventTakedown', 'modEventReverseTakedown', 'modEventEmail')
    )
    WHERE strikes <> 0
    GROUP BY did
)
FROM (SELECT DISTINCT did FROM ozone_events WHERE subject_type <> 'unknown')
    LEFT JOIN on_account USING (did)
    LEFT JOIN on_records USING (did)
    LEFT JOIN of_statuses USING (did)
    LEFT JOIN strikes USING (did);

-- When an account is closed with acknowledgeAccountSubjects, Ozone acknowledges its records unseen.
-- Only the comment tells those events from a moderator's.
CREATE VIEW ozone_reviewed_negatives AS
SELECT subject,
    any_value(did) AS did,
    arg_max_null(subject_cid, id) FILTER (step = 'review') AS subject_cid,
    arg_max(created_at, id) FILTER (step = 'review') AS reviewed_at
FROM (
    SELECT *,
        CASE
            WHEN type IN ('modEventTakedown', 'modEventReverseTakedown', 'modEventDivert', 'scheduleTakedownEvent')
                OR json_array_length(event, '$.createLabelVals') > 0
                OR json_extract_string(event, '$.strikeCount') <> '0' THEN 'action'
            WHEN type = 'modEventEscalate' THEN 'reopening'
            WHEN type = 'modEventReport' AND json_extract_string(event, '$.isReporterMuted') IS DISTINCT FROM 'true' THEN
                CASE WHEN json_extract_string(event, '$.reportType') IN (
                    'com.atproto.moderation.defs#reasonAppeal', 'tools.ozone.report.defs#reasonAppeal'
                ) THEN 'reopening' ELSE 'report' END
            WHEN type = 'modEventAcknowledge'
                AND json_extract_string(mod_tool, '$.name') IS DISTINCT FROM 'skywatch'
                AND NOT starts_with(coalesce(json_extract_string(event, '$.comment'), ''), '[AUTO_RESOLVE') THEN 'review'
        END AS step
    FROM ozone_events
    WHERE type NOT IN ('modEventTag', 'accountEvent', 'identityEvent', 'recordEvent') -- a shortcut only
)
WHERE step NOTNULL
GROUP BY subject
HAVING bool_or(step = 'report') AND NOT bool_or(step = 'action') AND arg_max(step, id) = 'review';

-- A row for each time that a label was put on a subject that did not have it. A takedown is `!takedown`.
CREATE VIEW ozone_label_history AS
WITH operations AS (
    SELECT subject, id, created_at, false AS neg, false AS is_scheduled,
        unnest(CASE type WHEN 'modEventTakedown' THEN ['!takedown'] ELSE [] END || json_extract_string(event, '$.createLabelVals[*]')) AS val
    FROM ozone_events
    WHERE type IN ('modEventLabel', 'modEventTakedown', 'modEventAcknowledge', 'modEventEscalate') -- old events of these kinds carry labels
    UNION ALL
    SELECT subject, id, created_at, true, starts_with(coalesce(json_extract_string(event, '$.comment'), ''), '[SCHEDULED_REVERSAL]'),
        unnest(CASE type WHEN 'modEventReverseTakedown' THEN ['!takedown'] ELSE json_extract_string(event, '$.negateLabelVals[*]') END)
    FROM ozone_events
    WHERE type IN ('modEventLabel', 'modEventTakedown', 'modEventAcknowledge', 'modEventEscalate', 'modEventReverseTakedown')
), changes AS (
    FROM operations
    QUALIFY neg <> lag(neg, 1, true) OVER (PARTITION BY subject, val ORDER BY id ASC, neg ASC)
), spans AS (
    SELECT subject, val, id AS applied_id, created_at AS applied_at,
        lead(id) OVER in_order AS removed_id,
        lead(created_at) OVER in_order AS removed_at,
        lead(is_scheduled) OVER in_order AS ran_out
    FROM changes
    WINDOW in_order AS (PARTITION BY subject, val ORDER BY id ASC, neg ASC)
    QUALIFY NOT neg
), appeals AS (
    SELECT subject, id, created_at,
        min(CASE WHEN type <> 'modEventReport' THEN created_at END)
            OVER (PARTITION BY subject ORDER BY id DESC ROWS UNBOUNDED PRECEDING) AS resolved_at
    FROM ozone_events
    WHERE type IN ('modEventResolveAppeal', 'modEventTakedown') OR type = 'modEventReport'
        AND json_extract_string(event, '$.isReporterMuted') IS DISTINCT FROM 'true'
        AND json_extract_string(event, '$.reportType') IN (
            'com.atproto.moderation.defs#reasonAppeal', 'tools.ozone.report.defs#reasonAppeal'
        )
    QUALIFY type = 'modEventReport'
)
SELECT s.subject, val, applied_at, min(a.created_at) AS appealed_at, removed_at,
    -- Resolving the appeal and removing the label are two events, which moderators send in either order.
    coalesce(NOT ran_out AND bool_or(a.id NOTNULL AND (resolved_at ISNULL OR removed_at <= resolved_at + to_hours(1))), false)
        AS overturned,
    applied_id, removed_id
FROM spans s
    LEFT JOIN appeals a ON a.subject = s.subject AND a.id > applied_id AND a.id < coalesce(removed_id, 9223372036854775807)
GROUP BY s.subject, val, applied_id, applied_at, removed_id, removed_at, ran_out;

-- A label that was applied again afterwards no longer counts as overturned.
CREATE VIEW ozone_overturned_labels AS
SELECT subject, val, arg_max(removed_at, applied_id) AS overturned_at
FROM ozone_label_history
GROUP BY subject, val
HAVING arg_max(overturned, applied_id);

-- Stored rows as the events that they once were. `table_position` rises with each row that a job stores.
-- For a record, `json` is the record; for the rest, the event's own columns. Where there is a `fetched_at`,
-- `event_time` is only what the author claims.
SELECT 'post' AS kind, created_at AS event_time, p.fetched_at, NULL::BIGINT AS seq, NULL::BIGINT AS table_position,
    did, p.uri AS subject, p.cid,
    coalesce(value, json_merge_patch('{}', json_object(
        'text', text, 'facets', facets, 'embed', embeds -> 0, 'langs', langs, 'tags', tags,
        'createdAt', strftime(created_at, '%Y-%m-%dT%H:%M:%S.%gZ'),
        'reply', if(is_reply, json_object('parent', {'uri': reply_parent}, 'root', {'uri': reply_root}), NULL)
    )))::VARCHAR AS json
FROM posts p LEFT JOIN records r ON r.uri = p.uri AND r.cid = p.cid
UNION ALL
SELECT 'profile', NULL, p.fetched_at, NULL, NULL, did, 'at://' || did || '/app.bsky.actor.profile/self', p.cid,
    coalesce(value, json_object('displayName', display_name, 'description', description))::VARCHAR
FROM profiles p LEFT JOIN records r ON r.uri = 'at://' || did || '/app.bsky.actor.profile/self' AND r.cid = p.cid
WHERE coalesce(p.cid, display_name, description) IS NOT NULL
UNION ALL
SELECT 'record',
    make_timestamp(epoch_us(try_cast(
        regexp_extract(value ->> '$.createdAt', '^\d{4}-.*(Z|[+-]\d\d:\d\d)$') AS TIMESTAMPTZ))),
    fetched_at, NULL, NULL, split_part(uri, '/', 3), uri, cid, value::VARCHAR
FROM records
WHERE collection NOT IN ('app.bsky.feed.post', 'app.bsky.actor.profile')
UNION ALL
SELECT 'identity', NULL, fetched_at, NULL, NULL, did, did, NULL, json_object('handle', handle)::VARCHAR FROM profiles
WHERE origin IS DISTINCT FROM 'sample' -- it has no handle
UNION ALL
SELECT 'account', NULL, updated_at, NULL, NULL, did, did, NULL, json_object('status', coalesce(status, 'active'))::VARCHAR
FROM accounts
UNION ALL
SELECT 'label', cts, NULL, seq, id, if(uri LIKE 'at://%', split_part(uri, '/', 3), uri),
    regexp_replace(uri, '^at://([^/]+)$', '\1'), cid,
    json_object('val', val, 'neg', neg, 'src', src, 'sig_status', sig_status)::VARCHAR
FROM accepted_labels
WHERE src NOT IN (FROM untrusted_labelers)
UNION ALL
-- A rule does not answer what a rule has done.
SELECT 'ozone', created_at, NULL, id, epoch_us(received_at), did,
    if(subject_type IN ('message', 'conversation'), did, subject), subject_cid,
    json_object('type', type, 'created_by', created_by, 'event', event)::VARCHAR
FROM ozone_events
WHERE (mod_tool ->> '$.name') IS DISTINCT FROM 'skywatch'

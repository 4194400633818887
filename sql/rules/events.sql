-- The columns that a condition sees, from the rows that the extension has staged. Most events are likes, follows and
-- deletes, which have no details and concern few rules. So they are not copied, and only the view has them.
CREATE OR REPLACE TEMP TABLE skywatch_detailed_events AS
SELECT event_number, event_kind, event_time, seq, did, subject, if(subject LIKE 'at://%', subject, NULL) AS uri,
    cid, op, collection, rkey, record,
    d.text, d.display_name, d.description,
    make_timestamp(d.created_at) AS created_at,
    coalesce(d.is_reply, false) AS is_reply,
    d.reply_parent, d.reply_root,
    coalesce(d.langs, []) AS langs,
    coalesce(d.links, []) AS links,
    coalesce(d.mentions, []) AS mentions,
    coalesce(d.tags, []) AS tags,
    coalesce(d.facets, []) AS facets,
    coalesce(d.images, []) AS images,
    coalesce(d.alt_texts, []) AS alt_texts,
    d.handle, d.status, d.val, d.neg, d.src, coalesce(d.sig_status, commit_status) AS sig_status,
    d.type, d.created_by, d.event,
    d.reason_type, d.reason, d.reported_by, d.is_appeal
FROM (
    SELECT *, from_json(details, '{
        "text": "VARCHAR", "display_name": "VARCHAR", "description": "VARCHAR", "created_at": "BIGINT",
        "is_reply": "BOOLEAN", "reply_parent": "VARCHAR", "reply_root": "VARCHAR",
        "langs": ["VARCHAR"], "links": ["VARCHAR"], "mentions": ["VARCHAR"], "tags": ["VARCHAR"],
        "facets": [{"type": "VARCHAR", "value": "VARCHAR", "text": "VARCHAR"}],
        "images": ["VARCHAR"], "alt_texts": ["VARCHAR"], "handle": "VARCHAR", "status": "VARCHAR",
        "val": "VARCHAR", "neg": "BOOLEAN", "src": "VARCHAR", "sig_status": "VARCHAR",
        "type": "VARCHAR", "created_by": "VARCHAR", "event": "JSON",
        "reason_type": "VARCHAR", "reason": "VARCHAR", "reported_by": "VARCHAR", "is_appeal": "BOOLEAN"
    }') AS d
    FROM skywatch_staged
    WHERE NOT is_bare
);

CREATE OR REPLACE TEMP VIEW skywatch_events AS
FROM skywatch_detailed_events
UNION ALL BY NAME
SELECT event_number, event_kind, event_time, seq, did, subject, if(subject LIKE 'at://%', subject, NULL) AS uri,
    cid, op, collection, rkey, record, false AS is_reply, commit_status AS sig_status,
    [] AS langs, [] AS links, [] AS mentions, [] AS tags, [] AS facets, [] AS images, [] AS alt_texts
FROM skywatch_staged
WHERE is_bare;

-- What schema version 2 adds for the rules.

-- New values of slots in rule_counts. Replacing rows there scans that table, so they are merged into it now and then.
-- A count only rises, so the highest value of a slot is its present one.
CREATE TABLE rule_count_changes (counter VARCHAR NOT NULL, bucket TIMESTAMP, slot BIGINT NOT NULL, count BIGINT NOT NULL);

-- Events on which some rules are still to run, because a lookup that they need is slow.
CREATE SEQUENCE rule_waiting_events_id_seq;
CREATE TABLE rule_waiting_events (
    id BIGINT NOT NULL DEFAULT nextval('rule_waiting_events_id_seq'),
    kind VARCHAR NOT NULL,
    event_time TIMESTAMP NOT NULL,
    seq BIGINT,
    did VARCHAR NOT NULL,
    subject VARCHAR NOT NULL,
    cid VARCHAR,
    op VARCHAR,
    json VARCHAR, -- the record, or else the event's own columns
    size BIGINT NOT NULL, -- of json, in bytes
    state VARCHAR NOT NULL, -- in JSON: fingerprints of those rules, and the counts as they stood at the event
    lookups VARCHAR NOT NULL -- the columns that those rules need, with commas between them
);

-- What schema version 2 adds for being a labeler.

-- Rows are appended in the order of seq. Imported labels that came in one frame share theirs.
CREATE TABLE issued_labels (
    seq BIGINT NOT NULL,
    src VARCHAR NOT NULL,
    uri VARCHAR NOT NULL,
    cid VARCHAR,
    val VARCHAR NOT NULL,
    neg BOOLEAN NOT NULL,
    cts TIMESTAMP NOT NULL,
    exp TIMESTAMP,
    sig BLOB,
    ver BIGINT,
    cts_text VARCHAR NOT NULL,
    exp_text VARCHAR,
    neg_sent BOOLEAN NOT NULL, -- @skyware/labeler signs `neg: false`
    signing_key VARCHAR, -- as a did:key. Under any other key than the present one, a label is signed again as it is served.
    issued_by VARCHAR NOT NULL, -- rule, person, undo or import
    issued_at TIMESTAMP NOT NULL,
    subject_key BIGINT NOT NULL
);

CREATE SEQUENCE reports_id_seq;
CREATE TABLE reports (
    id BIGINT NOT NULL DEFAULT nextval('reports_id_seq'),
    subject VARCHAR NOT NULL,
    subject_cid VARCHAR,
    reason_type VARCHAR NOT NULL,
    reason VARCHAR,
    reported_by VARCHAR NOT NULL,
    is_appeal BOOLEAN NOT NULL DEFAULT false,
    created_at TIMESTAMP NOT NULL,
    resolved_at TIMESTAMP,
    rule VARCHAR -- the rule of ours that filed it
);

CREATE TEMP TABLE skywatch_old_actions AS FROM rule_actions;
DROP TABLE rule_actions;

-- Also the outbox: a pending row is still to be sent.
CREATE TABLE rule_actions (
    id BIGINT NOT NULL DEFAULT nextval('rule_actions_id_seq'),
    rule VARCHAR, -- NULL for a person's action
    subject VARCHAR NOT NULL,
    action VARCHAR NOT NULL,
    value VARCHAR,
    state VARCHAR NOT NULL, -- shadow, pending, sent, applied, skipped or failed
    reason VARCHAR,
    subject_cid VARCHAR,
    event_subject VARCHAR,
    event_time TIMESTAMP,
    created_at TIMESTAMP,
    settled_at TIMESTAMP,
    attempts INTEGER NOT NULL DEFAULT 0,
    retry_at TIMESTAMP,
    excerpt VARCHAR,
    action_key BIGINT, -- the same for the same rule, mode, action and event
    destination VARCHAR, -- ozone or labeler. A rule's action has none until its first try.
    undoes BIGINT, -- the id of the action that it reverses
    explanation VARCHAR,
    expires_at TIMESTAMP
);

INSERT INTO rule_actions BY NAME SELECT *, if(attempts > 0 OR state = 'pending', 'ozone', NULL) AS destination FROM skywatch_old_actions;
DROP TABLE skywatch_old_actions;

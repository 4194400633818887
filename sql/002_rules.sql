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

-- Each counted event of a counter with `over_last`. `slot` is that of its key's total in rule_counts.
CREATE TABLE rule_count_events (
    counter VARCHAR NOT NULL,
    slot BIGINT NOT NULL,
    event_time TIMESTAMP NOT NULL,
    member BIGINT,
    kept_until TIMESTAMP NOT NULL
);

-- Which slots a key has, for counter_values: a row for each hour in which it was counted.
CREATE TABLE rule_count_keys (
    counter VARCHAR NOT NULL,
    key VARCHAR NOT NULL,
    subject VARCHAR, -- of the event, by which it is erased; NULL if the key is its author's DID
    hour TIMESTAMP NOT NULL,
    hour_slot BIGINT NOT NULL,
    day_slot BIGINT NOT NULL,
    total_slot BIGINT NOT NULL
);

-- The labels that the rules saw before their signatures were checked.
CREATE TABLE rule_unchecked_labels (id BIGINT NOT NULL);

-- The rules that were live in the service's rules file when it was last loaded.
CREATE TABLE rule_file_live (name VARCHAR NOT NULL);

-- A rule's totals are the sums of its rows.
CREATE TABLE rule_totals (
    rule VARCHAR NOT NULL,
    events BIGINT NOT NULL,
    matches BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    missed BIGINT NOT NULL,
    microseconds BIGINT NOT NULL
);

CREATE TABLE rule_history (
    changed_at TIMESTAMP NOT NULL,
    name VARCHAR NOT NULL,
    kind VARCHAR NOT NULL, -- rule, counter or set
    change VARCHAR NOT NULL, -- added, changed or dropped
    before JSON,
    after JSON
);

CREATE TEMP TABLE skywatch_old_rules AS FROM rules;
DROP TABLE rules;
CREATE TABLE rules (
    name VARCHAR NOT NULL,
    kind VARCHAR NOT NULL,
    condition VARCHAR NOT NULL,
    action VARCHAR NOT NULL,
    value VARCHAR,
    target VARCHAR, -- record or account; NULL is the usual one for the kind
    mode VARCHAR NOT NULL DEFAULT 'shadow',
    comment VARCHAR,
    notify BOOLEAN NOT NULL DEFAULT true,
    created_at TIMESTAMP,
    expires INTERVAL,
    other_actions JSON, -- those after the first, each with its action, value, target and expires
    explanation VARCHAR,
    quota BIGINT
);
INSERT INTO rules BY NAME FROM skywatch_old_rules;
DROP TABLE skywatch_old_rules;

CREATE TEMP TABLE skywatch_old_counters AS FROM rule_counters;
DROP TABLE rule_counters;
CREATE TABLE rule_counters (
    name VARCHAR NOT NULL,
    kind VARCHAR NOT NULL,
    key VARCHAR NOT NULL,
    condition VARCHAR NOT NULL DEFAULT 'true',
    count_distinct VARCHAR,
    over_last INTERVAL
);
INSERT INTO rule_counters BY NAME FROM skywatch_old_counters;
DROP TABLE skywatch_old_counters;

-- Accents come off Latin and Greek letters alone. In other scripts a mark is a vowel, a tone or another consonant,
-- except that Hebrew and Arabic are mostly written without theirs.
CREATE OR REPLACE MACRO skywatch_tokens(text) AS CASE
    WHEN coalesce(strlen(text) = length(text), true) THEN regexp_extract_all(lower(coalesce(text, '')), '[a-z0-9]+')
    WHEN NOT regexp_matches(text, '[^\p{Latin}\p{Greek}\p{Arabic}\p{Hebrew}\p{Common}\x{300}-\x{36f}\x{fe0f}\x{200d}]')
        THEN regexp_extract_all(strip_accents(lower(text)), '[\p{L}\p{N}]+')
    ELSE regexp_extract_all(regexp_replace(
        if(regexp_matches(nfc_normalize(lower(text)), '[\x{e0}-\x{21b}\x{390}-\x{3ce}\x{451}\x{1ea0}-\x{1ef9}]'),
            translate(nfc_normalize(lower(text)),
                'àáâãäåçèéêëìíîïñòóôõöùúûüýÿāăąćĉċčďēĕėęěĝğġģĥĩīĭįĵķĺļľńņňōŏőŕŗřśŝşšţťũūŭůűųŵŷźżžơưǎǐǒǔǖǘǚǜ'
                || 'ǟǡǣǧǩǫǭǯǰǵǹǻǽǿȁȃȅȇȉȋȍȏȑȓȕȗșțΐάέήίΰϊϋόύώёạảấầẩẫậắằẳẵặẹẻẽếềểễệỉịọỏốồổỗộớờởỡợụủứừửữựỳỵỷỹ',
                'aaaaaaceeeeiiiinooooouuuuyyaaaccccdeeeeegggghiiiijklllnnnooorrrssssttuuuuuuwyzzzouaiouuuuu'
                || 'aaægkooʒjgnaæøaaeeiioorruustιαεηιυιυουωеaaaaaaaaaaaaeeeeeeeeiioooooooooooouuuuuuuyyyy'),
            nfc_normalize(lower(text))),
        '[\x{300}-\x{36f}\x{591}-\x{5bd}\x{5c1}\x{5c2}\x{64b}-\x{652}\x{20d0}-\x{20ff}\x{fe00}-\x{fe0f}]', '', 'g'
    ), '[\p{L}\p{N}][\p{L}\p{N}\p{M}]*')
END;

-- Brings rule_counts up to date.
DELETE FROM rule_counts WHERE slot IN (SELECT slot FROM rule_count_changes);
INSERT INTO rule_counts SELECT counter, bucket, slot, max(count) FROM rule_count_changes GROUP BY ALL;
DELETE FROM rule_count_changes;

-- A window follows its counter's own events, which a replay dates long ago.
DELETE FROM rule_count_events AS old
USING (
    SELECT counter, least(arg_max(event_time, rowid), make_timestamp(epoch_us(now()))) AS reached
    FROM rule_count_events
    GROUP BY counter
) AS counters
WHERE old.counter = counters.counter AND kept_until < reached;

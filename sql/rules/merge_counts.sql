-- Brings rule_counts up to date.
DELETE FROM rule_counts WHERE slot IN (SELECT slot FROM rule_count_changes);
INSERT INTO rule_counts SELECT counter, bucket, slot, max(count) FROM rule_count_changes GROUP BY ALL;
DELETE FROM rule_count_changes;

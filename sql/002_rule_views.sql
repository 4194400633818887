-- The views over rules and counters, as of schema version 2. They need no extension.

-- The hour and the day are those of the newest event that was counted, so the counts stay readable after a replay.
CREATE VIEW counter_values AS
WITH counts AS (
    SELECT slot, max(count) AS count FROM (FROM rule_counts UNION ALL FROM rule_count_changes) GROUP BY slot
), newest AS (
    SELECT least(max(hour), date_trunc('hour', make_timestamp(epoch_us(now())))) AS as_of FROM rule_count_keys
), slots AS (
    SELECT counter, total_slot, as_of, min(key) AS key,
        max(hour_slot) FILTER (hour = as_of) AS hour_slot,
        max(day_slot) FILTER (hour::DATE = as_of::DATE) AS day_slot
    FROM rule_count_keys, newest
    GROUP BY counter, total_slot, as_of
)
SELECT counter AS name, key, coalesce(h.count, 0) AS hour, coalesce(d.count, 0) AS day, t.count AS total, as_of
FROM slots
JOIN counts t ON t.slot = total_slot
LEFT JOIN counts d ON d.slot = day_slot
LEFT JOIN counts h ON h.slot = hour_slot;

CREATE VIEW rule_stats AS
WITH totals AS (
    SELECT rule, sum(events) AS events, sum(matches) AS matches, sum(errors) AS errors, sum(missed) AS missed,
        sum(microseconds) AS microseconds
    FROM rule_totals
    GROUP BY rule
), negations AS (
    SELECT subject, value, destination, max(negated_at) AS negated_at
    FROM (
        SELECT uri AS subject, val AS value, 'labeler' AS destination, issued_at AS negated_at FROM issued_labels WHERE neg
        UNION ALL
        -- Which labeler is the Ozone is not stored, so any that was captured counts.
        SELECT uri, val, 'ozone', cts FROM accepted_labels WHERE neg AND src NOT IN (FROM untrusted_labelers)
        UNION ALL
        SELECT subject, unnest(from_json(event -> '$.negateLabelVals', '["VARCHAR"]')), 'ozone', created_at
        FROM ozone_events WHERE type = 'modEventLabel'
        UNION ALL
        SELECT subject, value, destination, settled_at FROM rule_actions WHERE action = 'unlabel' AND state = 'sent'
    )
    GROUP BY subject, value, destination
), acted AS (
    SELECT rule,
        count(*) FILTER (action = 'label') AS labels,
        count(*) FILTER (action = 'label' AND negated_at >= created_at) AS negated,
        count(*) FILTER (settled_at >= date_trunc('day', make_timestamp(epoch_us(now())))) AS actions_today
    FROM rule_actions LEFT JOIN negations USING (subject, value, destination)
    WHERE state IN ('sent', 'applied')
    GROUP BY rule
)
SELECT name AS rule, mode,
    coalesce(events, 0)::BIGINT AS events,
    coalesce(matches, 0)::BIGINT AS matches,
    coalesce(errors, 0)::BIGINT AS errors,
    coalesce(missed, 0)::BIGINT AS missed,
    coalesce(microseconds, 0) / 1e6 AS seconds,
    coalesce(labels, 0) AS labels,
    coalesce(negated, 0) AS negated,
    coalesce(actions_today, 0) AS actions_today,
    coalesce(coalesce(actions_today, 0) >= quota, false) AS paused
FROM (SELECT DISTINCT ON (name) trim(name) AS name, mode, quota FROM rules)
LEFT JOIN totals ON totals.rule = name
LEFT JOIN acted ON acted.rule = name;

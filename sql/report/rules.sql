-- Each rule's totals, and its actions within the period. A rule that was dropped has only its actions.
SELECT rule, coalesce(mode, 'dropped') AS mode, events, matches, errors, missed, labels, negated,
    coalesce(actions, 0) AS actions, shadow, done, pending, skipped, failed
FROM rule_stats FULL JOIN (
    SELECT rule, count(*) AS actions,
        count(*) FILTER (state = 'shadow') AS shadow,
        count(*) FILTER (state IN ('sent', 'applied')) AS done,
        count(*) FILTER (state = 'pending') AS pending,
        count(*) FILTER (state = 'skipped') AS skipped,
        count(*) FILTER (state = 'failed') AS failed
    FROM rule_actions, report_period
    WHERE rule IS NOT NULL AND report_is_within(created_at, since, until)
    GROUP BY rule
) USING (rule)
ORDER BY actions DESC, matches DESC NULLS LAST, rule ASC
LIMIT $1

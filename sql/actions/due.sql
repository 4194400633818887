-- A page of the pending actions, each with what its rule says today. src/actions/pending.rs says which are due.
WITH page AS (
    FROM (
        SELECT *,
            {is_labeler} AND bool_or(action = 'unlabel') OVER (PARTITION BY subject, rule IS NULL ORDER BY id DESC) AS leads_to_negation
        FROM {pending}
    )
    QUALIFY NOT bool_or(coalesce(retry_at > {now}, false)
        OR (attempts = 0 AND action IN {held} AND undoes IS NULL AND (rule IS NOT NULL OR action <> 'unlabel'))
        OR (action IN ('label', 'unlabel') AND if(leads_to_negation OR rule IS NULL, {is_full}, {is_full_for_rules}))
    ) OVER (PARTITION BY subject, rule IS NULL ORDER BY id ASC)
    ORDER BY attempts = 0 ASC, leads_to_negation DESC, rule IS NULL DESC, id ASC
    LIMIT {most}
), live AS (
    SELECT DISTINCT trim(name) AS name, comment, notify, quota, created_at, lower(trim(asked.action)) AS action,
        coalesce(nullif(lower(trim(asked.target)), '') = 'account', lower(trim(kind)) IN ('profile', 'identity', 'account')) AS is_on_account,
        nullif(if(lower(trim(asked.action)) = 'report' AND NOT contains(asked.value, '#'), lower(trim(asked.value)), trim(asked.value)), '') AS value
    FROM (
        SELECT * EXCLUDE (action, value, target), unnest(list_prepend({'action': action, 'value': value, 'target': target},
            from_json(other_actions, '[{"action": "VARCHAR", "value": "VARCHAR", "target": "VARCHAR"}]'))) AS asked
        FROM (FROM rules QUALIFY row_number() OVER (PARTITION BY trim(name) ORDER BY rowid DESC) = 1)
        WHERE lower(trim(mode)) = 'live'
    )
), by_people AS (
    FROM rule_actions WHERE rule IS NULL AND subject IN (SELECT subject FROM page)
), undone AS (
    SELECT undoing.id AS by_id, undoing.created_at AS undone_at, original.id, coalesce(original.action_key, original.id) AS key,
        original.rule, original.subject, original.action, original.value
    FROM by_people undoing JOIN rule_actions original ON original.id = undoing.undoes
)
SELECT a.id, coalesce(a.action_key, a.id), a.rule, a.subject, subject_cid, a.action, a.value, attempts, excerpt,
    if(a.rule IS NULL, a.explanation, r.comment), coalesce(r.notify, a.rule IS NULL AND a.undoes IS NULL),
    coalesce(event_subject, a.subject), expires_at, leads_to_negation OR a.rule IS NULL,
    CASE
        WHEN a.rule IS NULL THEN if(a.id IN (SELECT id FROM undone), 'it was undone before it was sent', NULL)
        WHEN r.name IS NULL OR (event_subject LIKE 'at://%' AND NOT list_contains(r.targets, a.subject LIKE 'did:%'))
            THEN 'its rule is no longer live, or has changed'
        -- This holds even if there was nothing to negate.
        WHEN a.action = 'label' AND (a.subject, a.value) IN (
            SELECT (subject, value) FROM by_people WHERE undoes IS NULL AND action IN ('label', 'unlabel')
            GROUP BY subject, value HAVING arg_max(action, id) = 'unlabel'
        ) THEN 'a person has taken that label back'
        WHEN EXISTS (
            FROM undone earlier
            WHERE (earlier.rule, earlier.subject, earlier.action) = (a.rule, a.subject, a.action)
                AND earlier.value IS NOT DISTINCT FROM a.value AND coalesce(earlier.undone_at >= r.created_at, true)
        ) THEN 'this was undone, and the rule has not changed since'
    END,
    if(a.rule IS NULL, NULL, a.explanation), r.quota, coalesce(a.created_at, {now}), undone.id, undone.key, undone.rule
FROM page a
LEFT JOIN (SELECT * EXCLUDE (is_on_account), list(is_on_account) AS targets FROM live GROUP BY ALL) r
    ON r.name = a.rule AND r.action = a.action AND r.value IS NOT DISTINCT FROM a.value
LEFT JOIN undone ON undone.by_id = a.id
ORDER BY attempts = 0 ASC, leads_to_negation DESC, a.rule IS NULL DESC, a.id ASC

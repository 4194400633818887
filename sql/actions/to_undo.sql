-- The chosen actions that are in effect or on their way, and why one is to be left alone. A destination may know more.
WITH chosen AS (
    FROM rule_actions
    WHERE {chosen} AND undoes IS NULL AND state IN ('sent', 'applied', 'pending')
        AND id NOT IN (SELECT undoes FROM rule_actions WHERE undoes IS NOT NULL AND state IN ('sent', 'applied', 'pending'))
), since AS (
    -- A person confirms an action by asking for it too, even to no effect, or by closing the subject's review.
    SELECT chosen.id,
        bool_or(later.rule IS NULL AND if(later.action = 'acknowledge',
            later.state = 'sent' AND chosen.action IN ('label', 'unlabel', 'takedown'),
            later.state <> 'failed' AND is_same)) AS is_confirmed,
        bool_or(later.state IN ('sent', 'applied') AND is_same AND later.id NOT IN (SELECT id FROM chosen)) AS is_repeated
    FROM chosen
    JOIN rule_actions later ON later.subject = chosen.subject AND later.id > chosen.id AND later.undoes IS NULL,
    LATERAL (SELECT later.action = chosen.action AND chosen.action <> 'report'
        AND (later.value IS NOT DISTINCT FROM chosen.value OR chosen.action = 'takedown') AS is_same)
    GROUP BY chosen.id
), negated AS (
    -- A label comes back on the version that had it, and expires when it would have.
    SELECT chosen.id, arg_max_null(cid, seq) AS cid, arg_max_null(exp, seq) AS expires_at
    FROM chosen JOIN issued_labels ON uri = subject AND val = value AND NOT neg AND issued_at <= settled_at
    WHERE action = 'unlabel' AND destination = 'labeler'
    GROUP BY chosen.id
)
SELECT id, coalesce(action_key, id), rule, subject, coalesce(negated.cid, subject_cid), action, value, destination,
    CASE
        WHEN state = 'pending' AND attempts = 0 THEN 'it was still pending, and is withdrawn'
        WHEN state = 'pending' THEN 'it is being retried and may have got through; undo it again once it has settled'
        WHEN is_confirmed THEN 'a moderator has confirmed it since'
        WHEN is_repeated THEN 'it has been done again since, by another action'
        WHEN action = 'flag' AND (subject, value) NOT IN (SELECT (subject, flag) FROM rule_flags) THEN 'it does not have that flag'
    END,
    negated.expires_at
FROM chosen LEFT JOIN since USING (id) LEFT JOIN negated USING (id)
ORDER BY id DESC

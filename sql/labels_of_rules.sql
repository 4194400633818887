-- The labels and negations that our own rules caused. Ozone signs a label itself, so there the time is all that tells.
SELECT src, uri, val, cts FROM issued_labels WHERE issued_by = 'rule'
UNION
SELECT src, uri, val, cts
FROM accepted_labels JOIN (
    SELECT subject, if(action = 'takedown', '!takedown', value) AS sent_val,
        action = 'unlabel' AS sent_neg, created_at - INTERVAL 10 MINUTE AS earliest,
        coalesce(settled_at + INTERVAL 10 MINUTE, 'infinity') AS latest
    FROM rule_actions
    WHERE rule IS NOT NULL AND undoes IS NULL AND destination = 'ozone' AND action IN ('label', 'unlabel', 'takedown')
        AND (state = 'sent' OR attempts > 0)
) ON subject = uri AND sent_val = val AND sent_neg = coalesce(neg, false) AND cts BETWEEN earliest AND latest

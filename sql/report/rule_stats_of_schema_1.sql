-- Stands in for rule_stats in a file of schema 1, which kept no such figures.
CREATE TEMP VIEW rule_stats AS
SELECT DISTINCT ON (name) trim(name) AS rule, mode, NULL::BIGINT AS events, NULL::BIGINT AS matches,
    NULL::BIGINT AS errors, NULL::BIGINT AS missed, NULL::BIGINT AS labels, NULL::BIGINT AS negated
FROM rules;

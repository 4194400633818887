-- Leaves one row for each rule in rule_totals.
CREATE OR REPLACE TEMP TABLE skywatch_totals AS SELECT rule, sum(COLUMNS(* EXCLUDE rule)) FROM rule_totals GROUP BY rule;
DELETE FROM rule_totals;
INSERT INTO rule_totals FROM skywatch_totals;
DROP TABLE temp.skywatch_totals;

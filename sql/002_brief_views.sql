-- Views for people at a prompt. On 80 columns DuckDB hides the middle of a wide result, so these have only what matters.

CREATE VIEW labeled_posts_brief AS SELECT text, labels, retracted FROM labeled_posts;

CREATE VIEW labeled_profiles_brief AS
SELECT if(handle_verified, handle, did) AS handle, display_name, labels FROM labeled_profiles;

CREATE VIEW active_labels_brief AS
SELECT val, if(handle_verified, handle, src) AS labeler, uri
FROM active_labels LEFT JOIN labelers ON labelers.did = src;

CREATE VIEW rule_actions_brief AS
SELECT state, rule, concat_ws(' ', action, value) AS action, subject FROM rule_actions ORDER BY id DESC;

-- Reports as events, in the columns of history.sql. A rule does not answer what a rule has filed.
SELECT 'report', created_at, NULL, id, id, if(subject LIKE 'at://%', split_part(subject, '/', 3), subject), subject, subject_cid,
    json_object('reason_type', reason_type, 'reason', reason, 'reported_by', reported_by, 'is_appeal', is_appeal)::VARCHAR
FROM reports
WHERE rule IS NULL

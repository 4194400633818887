-- The seconds from each stored post's own date to each of its labels. NULL where either date is not to be believed.
CREATE TEMP TABLE report_delays AS
SELECT labeler, val, report_seconds(created_at, applied_at) AS seconds
FROM report_labels JOIN (SELECT report_key(uri) AS subject, created_at FROM posts) USING (subject);

SELECT state, sum(subjects)::BIGINT AS total FROM report_fetches GROUP BY state ORDER BY state <> 'ok' ASC, total DESC, state ASC

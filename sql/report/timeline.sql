-- Labels by period and value: a row for each period and series, empty ones included. The $1 commonest values are a
-- series each, and the rest share one whose val is NULL. The unit is the shortest that gives about 100 periods at most.
WITH dated AS NOT MATERIALIZED (
    SELECT val, applied_at FROM report_labels WHERE report_is_plausible(applied_at)
), span AS (
    SELECT min(applied_at) AS earliest, max(applied_at) AS latest FROM dated
), scale AS (
    SELECT unit, step, tick_pattern, earliest, latest
    FROM span, (VALUES
        ('minute', INTERVAL 1 MINUTE, '%b %-d %H:%M'),
        ('10 minutes', INTERVAL 10 MINUTE, '%b %-d %H:%M'),
        ('hour', INTERVAL 1 HOUR, '%b %-d %H:%M'),
        ('6 hours', INTERVAL 6 HOUR, '%b %-d %H:%M'),
        ('day', INTERVAL 1 DAY, '%Y-%m-%d'),
        ('week', INTERVAL 7 DAY, '%Y-%m-%d'),
        ('month', INTERVAL 1 MONTH, '%b %Y')
    ) units(unit, step, tick_pattern)
    WHERE unit = 'month' OR earliest + 100 * step > latest
    ORDER BY step ASC
    LIMIT 1
), ranked AS (
    SELECT val, least(row_number() OVER (ORDER BY count(*) DESC, val ASC), $1::BIGINT + 1) AS series FROM dated GROUP BY val
), counted AS (
    SELECT time_bucket(step, minute) AS start, series, sum(labels) AS labels
    FROM (
        SELECT date_trunc('minute', applied_at) AS minute, series, count(*) AS labels
        FROM dated JOIN ranked USING (val)
        GROUP BY ALL
    ), scale
    GROUP BY ALL
), grid AS (
    SELECT *
    FROM (
        SELECT unit, tick_pattern, unnest(generate_series(time_bucket(step, earliest), latest, step)) AS start FROM scale
    ), (
        SELECT series, CASE WHEN series <= $1::BIGINT THEN min(val) END AS val FROM ranked GROUP BY series
    )
)
SELECT unit, tick_pattern, start, val, coalesce(labels, 0)::BIGINT AS labels
FROM grid LEFT JOIN counted USING (start, series)
ORDER BY start ASC, series ASC

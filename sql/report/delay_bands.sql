-- How many delays fall in each band, empty ones included.
SELECT band, count(seconds) AS labels
FROM (VALUES
    ('Dated before the post', '-infinity'::DOUBLE, 0::DOUBLE),
    ('Under 10 s', 0, 10),
    ('10 s to 1 min', 10, 60),
    ('1 to 10 min', 60, 600),
    ('10 min to 1 h', 600, 3600),
    ('1 to 6 h', 3600, 21600),
    ('6 h to 1 day', 21600, 86400),
    ('1 to 7 days', 86400, 604800),
    ('7 days or more', 604800, 'infinity'::DOUBLE)
) bands(band, low, high)
LEFT JOIN report_delays ON seconds >= low AND seconds < high
GROUP BY band, low
ORDER BY low ASC

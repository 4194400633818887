-- Cohen's kappa for each pair of labelers: first on labeling a subject at all, with a NULL val, and then on each value
-- that both use. A pair could have labeled the known subjects of the kinds that both label, from the days on which
-- both were at work.
WITH pairs AS MATERIALIZED (
    SELECT 8 * a.place + b.place AS pair, a.name AS first_name, b.name AS second_name, a.flag AS a, b.flag AS b,
        a.kinds & b.kinds AS kinds,
        greatest(a.first_day, b.first_day) AS first_day,
        least(a.last_day, b.last_day) AS last_day
    FROM report_compared a JOIN report_compared b ON a.place < b.place
), counted AS MATERIALIZED (
    SELECT pair, val, sum(subjects)::BIGINT AS seen,
        sum(if(labeled_by & (a | b) = a | b, subjects, 0))::BIGINT AS by_both,
        sum(if(labeled_by & (a | b) = a, subjects, 0))::BIGINT AS by_first,
        sum(if(labeled_by & (a | b) = b, subjects, 0))::BIGINT AS by_second
    FROM report_verdicts LEFT JOIN report_shared_values USING (val), pairs
    WHERE kind & kinds <> 0 AND day BETWEEN first_day AND last_day AND (val IS NULL OR used_by & (a | b) = a | b)
    GROUP BY pair, val
), cells AS (
    SELECT pair, val, subjects, by_both, by_first, by_second,
        by_both + by_first + by_second AS by_either, subjects - by_either AS by_neither
    FROM counted JOIN (SELECT pair, seen AS subjects FROM counted WHERE val IS NULL) USING (pair)
), scored AS (
    SELECT *,
        -- With no subject that both passed over, kappa could not be above 0, however well they agree.
        CASE WHEN by_neither > 0 THEN
            2 * (by_both::DOUBLE * by_neither - by_first::DOUBLE * by_second) / (
                (by_both + by_first)::DOUBLE * (by_first + by_neither)
                + (by_both + by_second)::DOUBLE * (by_second + by_neither)
            )
        END AS kappa,
        -- What kappa tends to as more such subjects become known.
        2 * by_both / (by_both + by_either) AS kappa_limit
    FROM cells
    WHERE by_either > 0
)
SELECT first_name, second_name, first_day::TIMESTAMP AS first_day, last_day::TIMESTAMP AS last_day, val,
    subjects, by_both, by_first, by_second, by_neither, kappa, kappa_limit
FROM scored JOIN pairs USING (pair)
QUALIFY row_number() OVER (PARTITION BY val IS NULL ORDER BY by_either DESC, pair ASC, val ASC) <= $1
ORDER BY by_either DESC, pair ASC, val ASC

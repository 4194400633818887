-- Every ordered pair of the 8 labelers that share most subjects with others, by labels in force.
--
-- A self-join would grow with the square of the labelers on a subject. Instead a set of labelers is one integer, with
-- a bit for each, and so is a set of pairs.
WITH shared AS NOT MATERIALIZED (
    SELECT subject, labeler, val
    FROM report_labels SEMI JOIN (FROM report_subjects WHERE is_shared) USING (subject)
    WHERE in_force
), chosen AS MATERIALIZED (
    SELECT labeler, row_number() OVER (ORDER BY count(DISTINCT subject) DESC, labeler ASC) - 1 AS place
    FROM shared
    GROUP BY labeler
    QUALIFY place < 8
), pairs AS MATERIALIZED (
    SELECT one.labeler, one.place, other.place AS other_place,
        (1 << one.place) | (1 << other.place) AS members,
        1 << (8 * least(one.place, other.place) + greatest(one.place, other.place)) AS pair
    FROM chosen one JOIN chosen other ON one.place <> other.place
), pairs_within AS (
    SELECT present, bit_or(pair) AS agreeing
    FROM range(256) sets(present) JOIN pairs ON present & members = members
    GROUP BY present
), per_value AS (
    SELECT subject, bit_or(1 << place) AS present FROM shared JOIN chosen USING (labeler) GROUP BY subject, val
), patterns AS (
    SELECT present, agreeing, count(*) AS subjects
    FROM (
        SELECT bit_or(present) AS present, bit_or(agreeing) AS agreeing
        FROM per_value LEFT JOIN pairs_within USING (present)
        GROUP BY subject
    )
    GROUP BY ALL
), totals AS (
    SELECT labeler, count(DISTINCT subject) AS labeled
    FROM report_labels SEMI JOIN chosen USING (labeler)
    WHERE in_force
    GROUP BY labeler
)
SELECT place, other_place, place < other_place AS is_first_of_two, name, labeled,
    coalesce(sum(subjects), 0)::BIGINT AS in_common,
    coalesce(sum(subjects) FILTER (agreeing & pair <> 0), 0)::BIGINT AS same_value
FROM pairs
JOIN totals USING (labeler)
JOIN report_labelers USING (labeler)
LEFT JOIN patterns ON present & members = members
GROUP BY place, other_place, name, labeled
ORDER BY place ASC, other_place ASC

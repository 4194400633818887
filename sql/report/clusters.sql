-- Each cluster in report_copies, largest first, with its commonest variant and the value most often in force on it.
WITH sizes AS (
    SELECT cluster, count(DISTINCT owner) AS copies, count(DISTINCT did) AS accounts, count(DISTINCT variant) AS variants
    FROM report_copies
    GROUP BY cluster
), examples AS (
    SELECT cluster, variant AS example
    FROM report_copies
    WHERE is_quotable
    GROUP BY cluster, variant
    QUALIFY row_number() OVER (PARTITION BY cluster ORDER BY count(DISTINCT owner) DESC, variant ASC) = 1
), verdicts AS (
    SELECT cluster, val, count(DISTINCT owner) AS labeled
    FROM report_copies JOIN report_labels USING (subject)
    WHERE in_force
    GROUP BY cluster, val
    QUALIFY row_number() OVER (PARTITION BY cluster ORDER BY labeled DESC, val ASC) = 1
)
SELECT example, copies, accounts, variants, val, coalesce(labeled, 0) AS labeled
FROM sizes LEFT JOIN examples USING (cluster) LEFT JOIN verdicts USING (cluster)
ORDER BY copies DESC, example ASC, cluster ASC

-- The members of the 10 largest clusters of pictures.
CREATE OR REPLACE TEMP TABLE report_copies AS
WITH members AS MATERIALIZED (
    SELECT cluster, subject, owner, did, pdq AS variant
    FROM report_blobs JOIN report_pictures USING (pdq) JOIN report_picture_clusters USING (picture)
)
SELECT *, true AS is_quotable
FROM members SEMI JOIN (
    SELECT cluster FROM members
    GROUP BY cluster
    HAVING count(DISTINCT owner) > 1
    ORDER BY count(DISTINCT owner) DESC, min(variant) ASC
    LIMIT 10
) USING (cluster);

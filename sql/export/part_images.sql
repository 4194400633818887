-- Some rows of `export_file`, with those of their pictures that `export_bytes` has.
WITH part AS MATERIALIZED (
    FROM export_file WHERE {rows}
), pictures AS (
    SELECT file_row_number,
        list({'bytes': content, 'path': one.blob_cid} ORDER BY one.kind = 'banner' ASC, one.blob_cid ASC) AS pictures
    FROM (SELECT file_row_number, unnest(media) AS one FROM part)
    JOIN export_bytes ON parse_filename(filename) = one.sha256
    WHERE one.blob_cid NOT IN (FROM export_withheld)
    GROUP BY file_row_number
)
SELECT part.* EXCLUDE (file_row_number), pictures[1] AS image, coalesce(pictures[2:], []) AS other_images
FROM part LEFT JOIN pictures USING (file_row_number)
ORDER BY file_row_number ASC

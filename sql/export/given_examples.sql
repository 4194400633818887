-- The rows of a user's query, with the views by which an export links its own.

-- Numbered by their content, so that the order in which the query gives them makes no difference.
CREATE TEMP TABLE export_given AS
SELECT (row_number() OVER by_content - 1)::INTEGER AS number, *
FROM (
    SELECT *, coalesce({is_usable} AND positive IS NOT NULL, false) AS is_usable
    FROM (
        SELECT {columns},
            CASE -- A cast would take any number but 0 for true.
                WHEN try_cast(positive AS DOUBLE) NOT IN (0, 1) THEN error('positive must be true or false, not ' || positive)
                ELSE positive::BOOLEAN
            END AS positive,
            md5({content}::VARCHAR) AS digest, {embedding} FROM {source}
    )
)
WINDOW by_content AS (ORDER BY is_usable DESC, digest ASC, positive ASC, cluster ASC, split ASC, subject ASC)
ORDER BY number ASC;

CREATE TEMP VIEW export_written_texts AS SELECT number, text FROM export_given WHERE is_usable;

CREATE TEMP VIEW export_by_author AS SELECT number, cluster FROM export_given WHERE is_usable;

CREATE TEMP VIEW export_given_examples AS
SELECT coalesce(text, digest) AS content, subject, text, embedding, positive, 0 AS cluster,
    coalesce(list_position(['train', 'validation', 'test'], lower(trim(split))) - 1, 0) AS split
FROM export_given
WHERE is_usable;

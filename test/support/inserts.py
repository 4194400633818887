"""Writes synthetic rows so that they show in a table, or in one of the views that stand for several."""

BLOB_COLUMNS = """
    SELECT * EXCLUDE (post_uri), coalesce(post_uri, 'at://' || did || '/app.bsky.actor.profile/self') AS owner,
        (hash(blob_cid, phash, pdq, pdq_quality) >> 1)::BIGINT AS content_key
    FROM (FROM blobs WHERE false UNION ALL BY NAME FROM profile_blobs WHERE false UNION ALL BY NAME ({query}))"""
OF_CONTENT = "storage_path, phash, pdq, pdq_quality, ahash, width, height"


def insert_sql(table, query):
    """`query` names its columns as `table` does."""
    if table not in ("blobs", "profile_blobs"):
        return f"INSERT INTO {'subject_history' if table == 'hydration' else table} BY NAME {query}"
    rows = f"({BLOB_COLUMNS.format(query=query)})"
    return f"""
        INSERT INTO blob_contents BY NAME SELECT DISTINCT blob_cid, content_key, {OF_CONTENT}
        FROM {rows} ANTI JOIN blob_contents USING (content_key);
        INSERT INTO blob_references BY NAME SELECT * EXCLUDE ({OF_CONTENT}) FROM {rows}"""


def insert_values(db, table, columns, rows):
    """Each of `rows` is SQL, such as `(1, 'one')`."""
    if table in ("blobs", "profile_blobs", "hydration"):
        db.sql(insert_sql(table, f"FROM (VALUES {', '.join(rows)}) AS given({', '.join(columns)})"))
    else:
        db.sql(f"INSERT INTO {table} ({', '.join(columns)}) VALUES {', '.join(rows)}")

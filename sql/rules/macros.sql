-- DuckDB reads `account.follows_any(dids)` as `follows_any(account, dids)`.
CREATE TEMP MACRO IF NOT EXISTS follows_any(author, dids) AS list_has_any(author.following, dids);
CREATE TEMP MACRO IF NOT EXISTS followed_by_any(author, dids) AS list_has_any(author.followed_by, dids);

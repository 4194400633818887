-- How `make run`, the container, the benchmarks and the soak open a database for a long run. A line is a statement.

-- Commits wait while a checkpoint rewrites row groups, so small ones keep live labels quick.
ATTACH {database} (ROW_GROUP_SIZE 16384);
SET VARIABLE skywatch_schema = (SELECT format('"{}".main', replace(database_name, '"', '""')) FROM duckdb_databases() WHERE path NOTNULL);
SET schema = getvariable('skywatch_schema');

-- Creating the tables in a statement of its own lets checkpoints happen while a later one waits.
CALL skywatch_init();

SET VARIABLE skywatch_cache = (SELECT value FROM skywatch_settings() WHERE variable = 'SKYWATCH_CACHE_LIMIT');
SET skywatch_cache_limit = coalesce(nullif(getvariable('skywatch_cache'), ''), '32MB');

-- How the command `skywatch`, the benchmarks and the soak set a database up for a long run. A line is a statement.

SET memory_limit = '{memory}B';

-- Commits wait while a checkpoint rewrites row groups, so small ones keep live labels quick. Only ATTACH takes that
-- option. The file is opened as usual first, so that it is the default database and has the temporary folder beside it.
SET max_vacuum_tasks = 0;
ATTACH ':memory:' AS skywatch_opening;
USE skywatch_opening;
DETACH {name};
ATTACH {path} AS {name} (ROW_GROUP_SIZE {rows});
RESET search_path;
DETACH skywatch_opening;
RESET max_vacuum_tasks;

-- Creating the tables in a statement of its own lets checkpoints happen while a later one waits.
CALL skywatch_init();

SET VARIABLE skywatch_cache = (SELECT value FROM skywatch_settings() WHERE variable = 'SKYWATCH_CACHE_LIMIT');
SET skywatch_cache_limit = coalesce(nullif(getvariable('skywatch_cache'), ''), '32MB');

-- The user's own verdicts, which overrule the labelers' in exports and backtests.
CREATE TABLE corrections (subject VARCHAR NOT NULL, val VARCHAR NOT NULL, applies BOOLEAN NOT NULL, note VARCHAR);

-- An account is named by its DID here, however the row spells it. Of several rows for one value, the last counts.
CREATE VIEW active_corrections AS
SELECT regexp_replace(trim(subject), '^at://([^/]+)(/app\.bsky\.actor\.profile/self)?$', '\1') AS subject,
    trim(val) AS val, arg_max(applies, rowid) AS applies
FROM corrections
GROUP BY 1, 2;

-- Reduces each of `export_written_texts` to the letters by which copies are found.

-- The pattern would take the spaces too, but each of its matches is slow.
CREATE TEMP MACRO export_letters(text) AS
    regexp_replace(strip_accents(lower(replace(text, ' ', ''))), '[^\pL\pN]+', '', 'g');
-- In a link, such as tiktok.com/@name, a name is no mention.
CREATE TEMP MACRO export_without_mentions(text) AS
    if(contains(text, '@'), regexp_replace(text, '(^|[^/])(?:@[\w.-]+)+', '\1', 'g'), text);
CREATE TEMP MACRO export_without_links(text) AS
    if(contains(text, '/'), regexp_replace(text, '(?i)https?://\S+|[\w.-]+\.[a-z]{2,}/\S*', '', 'g'), text);
-- In bytes, so that fewer letters suffice in scripts that say more with each.
CREATE TEMP MACRO export_unless_trivial(letters) AS if(strlen(letters) >= 12, letters, NULL);

-- Copies often differ in whom they mention and where they link, so links count only in a text that has little else.
CREATE TEMP VIEW export_texts AS
WITH unaddressed AS (
    SELECT number, export_without_mentions(text) AS text FROM export_written_texts
), lettered AS (
    SELECT number, text, export_letters(export_without_links(text)) AS letters FROM unaddressed
)
SELECT number, coalesce(export_unless_trivial(letters), export_unless_trivial(export_letters(text))) AS content,
    export_unless_trivial(letters) IS NOT NULL AS has_words
FROM lettered;

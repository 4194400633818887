-- Eight rules to start from, all in shadow mode: they write to rule_actions and do nothing else.
-- After LOAD, run `.read examples/starter_rules.sql`. Running it again puts these rules back as they are here,
-- in shadow mode, and keeps your sets and the counts. A counter holds the events before the present one.

-- Post this string to see that rules run. It is the standard test for spam filters.
CALL skywatch_add_rule('gtube', kind := 'post', action := 'label', value := 'spam',
    comment := 'Holds the GTUBE test string',
    condition := $$ contains(text, 'XJS*C4JDBQADN1.NSBN3*2IDNEN*GTUBE-STANDARD-ANTI-UBE-TEST-EMAIL*C.34X') $$);

-- Replace the placeholder with your own words or phrases, one a row, in any case and script. To load a list:
--   CALL skywatch_load_sets('words.txt', name := 'bad-words');
INSERT INTO rule_sets (name, value)
SELECT 'bad-words', 'examplebadword' WHERE NOT EXISTS (FROM rule_sets WHERE name = 'bad-words');

CALL skywatch_add_rule('bad_words', kind := 'post', action := 'report', value := 'rude',
    comment := 'Its text or alt text has a word from the set bad-words',
    condition := $$
        len(skywatch_match(concat_ws('. ', text, array_to_string(alt_texts, '. ')), skywatch_set('bad-words'))) > 0
    $$,
    explanation := $$
        skywatch_match(concat_ws('. ', text, array_to_string(alt_texts, '. ')), skywatch_set('bad-words'))
    $$);

-- The text must be one word that reads as an address, and not as a file's name. A subdomain is the same site.
CALL skywatch_add_rule('misleading_link', kind := 'post', action := 'report', value := 'misleading',
    comment := 'The text of a link names another site than the link leads to',
    condition := $$
        len([link FOR link IN facets IF link.type = 'link' AND skywatch_is_misleading(link.text, link.value)]) > 0
    $$,
    explanation := $$
        [link.text || ' leads to ' || link.value
            FOR link IN facets IF link.type = 'link' AND skywatch_is_misleading(link.text, link.value)]
    $$);

-- Short replies, such as thanks, are repeated in good faith.
CALL skywatch_add_counter('same_reply', kind := 'post', key := $$ did || ' ' || text $$,
    condition := $$ is_reply AND length(text) >= 20 $$, count_distinct := 'reply_parent');

CALL skywatch_add_rule('identical_replies', kind := 'post', action := 'report', value := 'spam', target := 'account',
    comment := 'Has already sent this reply to 20 posts today',
    condition := $$ is_reply AND counters.same_reply.day >= 20 $$,
    explanation := $$ counters.same_reply.day || ' posts earlier today' $$);

CALL skywatch_add_counter('mentioned', kind := 'post', key := 'did',
    condition := 'len(mentions) > 0', count_distinct := 'mentions');

-- The account is looked up only for the posts that meet the rest of the condition.
CALL skywatch_add_rule('young_account_mentions', kind := 'post', action := 'report', value := 'spam', target := 'account',
    comment := 'Is under 14 days old, and has mentioned 12 accounts in this hour',
    condition := $$
        len(mentions) > 0
        AND greatest(counters.mentioned.hour, len(list_distinct(mentions))) >= 12
        AND account.age < INTERVAL 14 DAYS
    $$,
    explanation := $$ greatest(counters.mentioned.hour, len(list_distinct(mentions))) || ' accounts or more' $$);

CALL skywatch_add_counter('follows', kind := 'record', key := 'did',
    condition := $$ collection = 'app.bsky.graph.follow' AND op = 'create' $$);
CALL skywatch_add_counter('unfollows', kind := 'record', key := 'did',
    condition := $$ collection = 'app.bsky.graph.follow' AND op = 'delete' $$);

CALL skywatch_add_rule('follow_churn', kind := 'record', action := 'report', value := 'spam', target := 'account',
    comment := 'Has made over 800 follows today, and undone over 800 and over half as many',
    condition := $$
        collection = 'app.bsky.graph.follow' AND op = 'delete'
        AND counters.follows.day > 800
        AND counters.unfollows.day + 1 > greatest(800, counters.follows.day / 2)
    $$,
    explanation := $$ format('{} follows and {} unfollows today', counters.follows.day, counters.unfollows.day + 1) $$);

-- It finds copies that are mirrored, rotated or in a plain border. A blank picture matches nothing.
-- While the set is empty, nothing is downloaded. With a hash in it, every image of every post is. To fill it:
--   INSERT INTO rule_sets SELECT DISTINCT 'known-images', pdq FROM blobs
--   WHERE pdq_quality >= 50 AND post_uri IN (SELECT uri FROM active_labels WHERE val = 'spam');
CALL skywatch_add_rule('known_image', kind := 'post', action := 'report', value := 'violation',
    comment := 'Has an image within 31 bits of a PDQ hash in the set known-images',
    condition := $$
        len(images) > 0 AND len(skywatch_set('known-images')) > 0
        AND len(skywatch_match_pdq(pdq_variants, skywatch_set('known-images'))) > 0
    $$,
    explanation := $$ skywatch_match_pdq(pdq_variants, skywatch_set('known-images')) $$);

CALL skywatch_add_counter('labels_received', kind := 'label', key := 'did', condition := 'NOT neg');

CALL skywatch_add_rule('often_labeled', kind := 'label', action := 'flag', value := 'often-labeled', target := 'account',
    comment := 'Has had 5 labels today, on itself or its records',
    condition := $$ NOT neg AND counters.labels_received.day + 1 >= 5 $$,
    explanation := $$ format('{} labels today, the last being {}', counters.labels_received.day + 1, val) $$);

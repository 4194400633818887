//! Finds the members of a list in a text, as whole words and at a cost that does not grow with the list.

use super::letters::{self, Letter};
use super::{look_alikes, loose};
use aho_corasick::{AhoCorasick, AhoCorasickKind};
use anyhow::Result;

/// Stands between words. No UTF-8 text holds this byte.
const BOUNDARY: u8 = 0xff;
/// A shorter word without its accents is often another word, as "got" is to the Turkish "göt".
const SHORTEST_WITH_OPTIONAL_ACCENTS: usize = 5;

/// A text or a member as it is searched.
#[derive(Default)]
struct Form {
    /// Each word has a `BOUNDARY` on both sides, so only whole words match.
    bytes: Vec<u8>,
    /// The letters that had accents, by their offset in `bytes`.
    accented: Vec<(usize, Letter)>,
}

impl Form {
    /// Takes letters in lower case. Any run of spaces, hyphens and underscores counts as one space.
    fn of(letters: &[Letter]) -> Self {
        let (mut form, mut has_gap) = (Self::default(), false);
        form.bytes.reserve(2 * letters.len());
        form.bytes.push(BOUNDARY);
        for word in letters::words(letters).map(|span| &letters[span]) {
            if word[0].base.is_whitespace() || matches!(word[0].base, '-' | '_') {
                has_gap = form.bytes.len() > 1;
                continue;
            }
            if std::mem::take(&mut has_gap) {
                form.bytes.extend([b' ', BOUNDARY]);
            }
            for letter in word {
                form.accented.extend((letter.accents != 0).then_some((form.bytes.len(), *letter)));
                form.bytes.extend(letter.base.encode_utf8(&mut [0; 4]).as_bytes());
            }
            form.bytes.push(BOUNDARY);
        }
        form
    }
}

/// What is kept of a member beside its pattern.
struct Member {
    position: usize,
    accented: Vec<(usize, Letter)>,
    is_short: bool,
}

impl Member {
    /// Whether the accents of `text` from `start` to `end` make it no other word than this.
    fn agrees_with(&self, text: &Form, start: usize, end: usize) -> bool {
        let [first, last] = [start, end].map(|bound| text.accented.partition_point(|(offset, _)| *offset < bound));
        let found = &text.accented[first..last];
        let own_at = |offset: usize| self.accented.iter().find(|(own, _)| start + own == offset);
        let is_allowed = |(offset, letter): &(usize, Letter)| match own_at(*offset) {
            Some((_, own)) => own.accents == letter.accents,
            None => !self.is_short || !letter.is_distinct_from_its_base(),
        };
        let kept = found.iter().filter(|(offset, _)| own_at(*offset).is_some()).count();
        found.iter().all(is_allowed) && (!self.is_short || kept == self.accented.len())
    }
}

/// Words and phrases, ready to be looked for.
pub struct WordList {
    automaton: AhoCorasick,
    /// By pattern.
    members: Vec<Member>,
    is_loose: bool,
}

fn lowered(letters: &[Letter]) -> Vec<Letter> {
    letters::in_lower_case(letters).collect()
}

impl WordList {
    /// A loose one also sees through digits for letters, spaced-out or repeated letters, and any accents.
    pub fn new(list: &[&str], is_loose: bool) -> Result<Self> {
        let (mut patterns, mut members) = (Vec::new(), Vec::new());
        for (position, member) in list.iter().enumerate() {
            let mut letters = letters::of(member);
            look_alikes::unify_words(&mut letters);
            let letters = lowered(&letters);
            let closed_up = Vec::from_iter(letters.iter().copied().filter(|letter| !" -_".contains(letter.base)));
            let is_short = closed_up.len() < SHORTEST_WITH_OPTIONAL_ACCENTS;
            let spellings = [Some(&letters), (is_loose && closed_up != letters).then_some(&closed_up)];
            for form in spellings.into_iter().flatten().map(|spelling| Form::of(spelling)) {
                if form.bytes.len() > 1 {
                    patterns.push(form.bytes);
                    members.push(Member { position, accented: form.accented, is_short });
                }
            }
        }
        let automaton =
            AhoCorasick::builder().kind(Some(AhoCorasickKind::ContiguousNFA)).prefilter(false).build(patterns)?;
        Ok(Self { automaton, members, is_loose })
    }

    /// The positions in the list of the members that the text holds, in order.
    pub fn find(&self, text: &str) -> Vec<usize> {
        let mut letters = letters::of(text);
        look_alikes::unify_words(&mut letters);
        let mut readings = vec![lowered(&letters)];
        readings.extend(look_alikes::read_whole_words_as_latin(&mut letters).then(|| lowered(&letters)));
        if self.is_loose {
            readings = readings.iter().flat_map(|reading| loose::readings(reading)).collect();
        }
        let mut positions = Vec::new();
        for form in readings.iter().map(|reading| Form::of(reading)) {
            for found in self.automaton.find_overlapping_iter(&form.bytes) {
                let member = &self.members[found.pattern()];
                if self.is_loose || member.agrees_with(&form, found.start(), found.end()) {
                    positions.push(member.position);
                }
            }
        }
        positions.sort_unstable();
        positions.dedup();
        positions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(text: &str, member: &str, is_loose: bool) -> bool {
        WordList::new(&["absent", member, ""], is_loose).unwrap().find(text) == [1]
    }

    fn check(is_loose: bool, expected: bool, cases: &[(&str, &str)]) {
        let wrong = cases.iter().filter(|(text, member)| holds(text, member, is_loose) != expected);
        assert_eq!(Vec::from_iter(wrong), Vec::<&(&str, &str)>::new());
    }

    #[test]
    fn a_member_matches_however_it_is_written() {
        let cases = [
            ("what a zoquetazo!", "Zoquetazo"),
            ("CRÉTINOU", "crétinou"),
            ("cre\u{301}tinou, cretinou", "crétinou"),
            ("a Mud\n eater", "mud eater"),
            ("mud licker", "mud-licker"),
            ("mud‑eater", "mud eater"),
            ("ты Негодяй.", "негодяй"),
            ("お前はカスだ", "カス"),
            ("ばかやろう", "ばか"),
            ("ไอ้โง่มาก", "โง่"),
            ("你这个笨蛋啊", "笨蛋"),
            ("これはscamです", "scam"),
            ("so🖕🏽", "🖕"),
            ("#scam™", "scam"),
            ("¡COÑO!", "coño"),
        ];
        check(false, true, &cases);
        check(true, true, &cases);
    }

    #[test]
    fn what_a_reader_sees_through_does_not_evade() {
        let texts =
            ["𝐬𝐜𝐚𝐦", "ＳＣＡＭ", "sc\u{200b}am", "sсаm", "ЅСАМ", "scäm", "s̵c̵a̵m̵", "🇸\u{200b}🇨\u{200b}🇦\u{200b}🇲"];
        check(false, true, &texts.map(|text| (text, "scam")));
        check(false, true, &[("ты дypaк", "дурак"), ("such сор", "сор")]);
    }

    #[test]
    fn another_word_is_left_alone() {
        let cases = [
            ("scampi in Scunthorpe", "scam"),
            ("classic", "ass"),
            ("ガス", "カス"),
            ("カスタム", "カス"),
            ("कम", "काम"),
            ("कामी", "काम"),
            ("ข่าว", "ข้าว"),
            ("мои", "мой"),
            ("это сор", "cop"),
            ("a cop", "сор"),
            ("mud. Eater", "mud eater"),
            ("🇨🇺🇲🇽", "cumx"),
        ];
        check(false, false, &cases);
        check(true, false, &cases);
        check(false, false, &[("feliz año", "ano"), ("cono", "coño"), ("got", "göt"), ("các", "cặc"), ("sık", "sik")]);
    }

    #[test]
    fn digits_gaps_and_repeats_match_only_loosely() {
        let cases = [
            ("5c4m", "scam"),
            ("$c@m!", "scam"),
            ("it is a s c a m", "scam"),
            ("a s.c.a.m.", "scam"),
            ("scaaaam", "scam"),
            ("f00l", "fool"),
            ("fooool", "fool"),
            ("1iar", "liar"),
            ("l!ar", "liar"),
            ("m u d e a t e r", "mud eater"),
        ];
        check(true, true, &cases);
        check(false, false, &cases);
        check(true, false, &[("route 455", "ass"), ("c l a s s", "ass"), ("5c4mp1", "scam")]);
    }

    #[test]
    fn members_that_overlap_are_each_found_once() {
        let list = WordList::new(&["mud eater", "eater", "MUD", "mud"], false).unwrap();
        assert_eq!(list.find("mud eater, mud"), [0, 1, 2, 3]);
    }
}

//! Takes a text apart into the letters that a reader sees.

use icu_properties::props::{DefaultIgnorableCodePoint, Script};
use icu_properties::{CodePointMapData, CodePointSetData};
use unicode_normalization::char::{compose, decompose_compatible, is_combining_mark};

/// In the order of the alphabet. Unicode gives these no decomposition.
const SMALL_CAPITALS: &str = "ᴀʙᴄᴅᴇꜰɢʜɪᴊᴋʟᴍɴᴏᴘǫʀꜱᴛᴜᴠᴡxʏᴢ";
const STROKE: u32 = 0x338;
const NO_DOT: u32 = 1;
const TILDE: u32 = 0x303;

/// A character, with the accents that were taken off it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Letter {
    pub base: char,
    /// Stands for all of them, in any order. Zero is none.
    pub accents: u32,
}

impl Letter {
    /// Spanish ñ and Turkish ı tell common words from rude ones.
    pub fn is_distinct_from_its_base(self) -> bool {
        matches!((self.base, self.accents), ('n', TILDE) | ('i', NO_DOT))
    }
}

pub fn script_of(character: char) -> Script {
    CodePointMapData::<Script>::new().get(character)
}

/// The letters keep their case, on which their look depends.
pub fn of(text: &str) -> Vec<Letter> {
    let (mut letters, mut characters) = (Vec::with_capacity(text.len()), text.chars().peekable());
    let is_regional = |character: &char| ('🇦'..='🇿').contains(character);
    let from = |first: char, character: char| char::from(b'A' + (character as u32 - first as u32) as u8);
    while let Some(character) = characters.next() {
        let mut push = |base, accents| letters.push(Letter { base, accents });
        match character {
            '\0'..='\x7f' => push(character, 0),
            // These show as a gap.
            '\u{3164}' | '\u{ffa0}' | '\u{2800}' => push(' ', 0),
            '\u{640}' => {}
            _ if CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(character) => {}
            // Spelt out, these would run into the word before them.
            '™' | '℠' | '¹' | '²' | '³' => push(character, 0),
            '\u{2010}'..='\u{2015}' | '−' => push('-', 0),
            '’' | 'ʼ' => push('\'', 0),
            '🅐'..='🅩' => push(from('🅐', character), 0),
            '🅰'..='🆉' => push(from('🅰', character), 0),
            // Two in a row are a flag.
            '🇦'..='🇿' => match characters.next_if(is_regional) {
                Some(second) => [character, second].into_iter().for_each(|half| push(half, 0)),
                None => push(from('🇦', character), 0),
            },
            _ => match SMALL_CAPITALS.chars().position(|capital| capital == character) {
                Some(index) if character != 'ǫ' => push(char::from(b'a' + index as u8), 0),
                _ => decompose_compatible(character, |part| add(&mut letters, part)),
            },
        }
    }
    letters
}

fn add(letters: &mut Vec<Letter>, part: char) {
    let whole = letters.last().and_then(|last| compose(last.base, part));
    match letters.last_mut() {
        Some(last) if is_combining_mark(part) && is_accent(last.base, part) => {
            last.accents = last.accents.wrapping_add(part as u32);
        }
        None if is_combining_mark(part) => {}
        Some(last) if whole.is_some() => last.base = whole.unwrap_or(part),
        _ => {
            let (bases, accents) = match part {
                'ß' | 'ẞ' => ("ss", 0),
                'æ' | 'Æ' => ("ae", 0),
                'œ' | 'Œ' => ("oe", 0),
                'ø' | 'Ø' => ("o", STROKE),
                'ł' | 'Ł' => ("l", STROKE),
                'đ' | 'Đ' => ("d", STROKE),
                'ħ' | 'Ħ' => ("h", STROKE),
                'ı' => ("i", NO_DOT),
                _ => return letters.push(Letter { base: part, accents: 0 }),
            };
            letters.extend(bases.chars().map(|base| Letter { base, accents }));
        }
    }
}

/// Whether the mark leaves the letter what it was. In most scripts a mark is a vowel, a tone or another consonant.
fn is_accent(base: char, mark: char) -> bool {
    match (base, mark) {
        ('и' | 'И' | 'у' | 'У', '\u{306}') | ('і' | 'І', '\u{308}') | ('г' | 'Г' | 'к' | 'К', '\u{301}') => {
            false
        }
        (_, '\u{300}'..='\u{36f}' | '\u{1ab0}'..='\u{1aff}' | '\u{1dc0}'..='\u{1dff}' | '\u{20d0}'..='\u{20ff}') => {
            true
        }
        // Hebrew and Arabic are mostly written without their vowels.
        (_, '\u{591}'..='\u{5c7}' | '\u{64b}'..='\u{652}' | '\u{670}') => true,
        _ => matches!(script_of(base), Script::Latin | Script::Greek | Script::Cyrillic | Script::Common),
    }
}

pub fn in_lower_case(letters: &[Letter]) -> impl Iterator<Item = Letter> {
    letters.iter().map(|letter| {
        let base = match letter.base {
            ascii @ '\0'..='\x7f' => ascii.to_ascii_lowercase(),
            'ς' => 'σ',
            other => other.to_lowercase().next().unwrap_or(other),
        };
        Letter { base, ..*letter }
    })
}

/// How a character joins its neighbours into words.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Joining {
    /// Punctuation, emoji, and the letters of scripts that show no ends of words.
    Alone,
    Spaced,
    /// A run of it is one word, even in the middle of a Japanese sentence.
    Katakana,
    Mark,
}

fn joining(character: char) -> Joining {
    match character {
        '0'..='9' | 'a'..='z' | 'A'..='Z' => Joining::Spaced,
        '\0'..='\x7f' | '¹' | '²' | '³' => Joining::Alone,
        'ー' => Joining::Katakana,
        _ if is_combining_mark(character) => Joining::Mark,
        _ if !character.is_alphanumeric() => Joining::Alone,
        _ => match script_of(character) {
            Script::Katakana => Joining::Katakana,
            Script::Han | Script::Hiragana | Script::Thai | Script::Lao | Script::Khmer | Script::Myanmar => {
                Joining::Alone
            }
            _ => Joining::Spaced,
        },
    }
}

/// The letters in the smallest runs that a word cannot begin or end inside of.
pub fn words(letters: &[Letter]) -> impl Iterator<Item = std::ops::Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let kind = joining(letters.get(start)?.base);
        let joins = |letter: &&Letter| match joining(letter.base) {
            Joining::Mark => true,
            next => next == kind && kind != Joining::Alone,
        };
        let end = start + 1 + letters[start + 1..].iter().take_while(joins).count();
        Some(std::mem::replace(&mut start, end)..end)
    })
}

//! Letters of one script that pass for those of another. Only a whole word shows which script is meant.

use super::letters::{Letter, script_of, words};
use icu_properties::props::Script;

/// For a script: Latin letters, and those of its own that look the same.
const TWINS: [(Script, &str, &str); 2] = [
    (Script::Cyrillic, "aceopxykABCEHKMOPTXY", "асеорхукАВСЕНКМОРТХУ"),
    (Script::Greek, "aouvABEZHIKMNOPTYX", "αουνΑΒΕΖΗΙΚΜΝΟΡΤΥΧ"),
];
/// Unicode's list of confusables leaves these out, but inside a Latin word a reader takes them for Latin.
const NEAR: (&str, &str) = ("квнмтпиьяшεκτηωπμβχ", "kbhmtnubrwektnwnubx");

fn translate(character: char, from: &str, to: &str) -> Option<char> {
    to.chars().nth(from.chars().position(|known| known == character)?)
}

fn latin_twin(character: char) -> Option<char> {
    if character.is_ascii() {
        return Some(character);
    }
    let mut buffer = [0; 4];
    let mut skeleton = unicode_security::skeleton(character.encode_utf8(&mut buffer));
    match (skeleton.next(), skeleton.next()) {
        // The list makes no difference between I and l.
        (Some('l'), None) if character.is_uppercase() => Some('I'),
        (Some(twin), None) if twin.is_ascii_alphabetic() => Some(twin),
        _ => None,
    }
}

fn spell(word: &[Letter], twin: impl Fn(char) -> Option<char>) -> Option<Vec<Letter>> {
    word.iter().map(|letter| Some(Letter { base: twin(letter.base)?, ..*letter })).collect()
}

/// Puts each word that has both Latin and other letters into one script, where it can be.
pub fn unify_words(letters: &mut [Letter]) {
    if letters.iter().all(|letter| letter.base.is_ascii()) {
        return;
    }
    for span in Vec::from_iter(words(letters)) {
        let word = &mut letters[span];
        let count = |script| word.iter().filter(|letter| script_of(letter.base) == script).count();
        if word.iter().all(|letter| letter.base.is_ascii()) || count(Script::Latin) == 0 {
            continue;
        }
        let latin = spell(word, latin_twin);
        let other = TWINS.iter().find_map(|&(script, from, to)| {
            let is_meant = count(script) > if latin.is_some() { count(Script::Latin) } else { 0 };
            let twin = |letter| translate(letter, from, to).or((script_of(letter) != Script::Latin).then_some(letter));
            is_meant.then(|| spell(word, twin)).flatten()
        });
        let near = |letter| latin_twin(letter).or_else(|| translate(letter, NEAR.0, NEAR.1));
        if let Some(unified) = other.or(latin).or_else(|| spell(word, near)) {
            word.copy_from_slice(&unified);
        }
    }
}

/// Reads as Latin the words that only look it, unless the text has other words in their script. Says whether any did.
pub fn read_whole_words_as_latin(letters: &mut [Letter]) -> bool {
    let is_foreign = |letter: &Letter| {
        !letter.base.is_ascii()
            && (letter.base.is_lowercase() || letter.base.is_uppercase())
            && script_of(letter.base) != Script::Latin
    };
    let foreign = || letters.iter().filter(|letter| is_foreign(letter));
    if foreign().next().is_none() || !foreign().all(|letter| latin_twin(letter.base).is_some()) {
        return false;
    }
    for letter in letters.iter_mut().filter(|letter| is_foreign(letter)) {
        letter.base = latin_twin(letter.base).unwrap_or(letter.base);
    }
    true
}

//! Readings of a text that undo digits for letters, spaced-out letters and repeated letters.

use super::letters::Letter;

/// Fewer single letters in a row are common in honest text.
const SHORTEST_SPACED_WORD: usize = 3;

/// Takes letters in lower case. A 1 is an i or an l, and a stretched letter stands for one or two.
pub fn readings(letters: &[Letter]) -> Vec<Vec<Letter>> {
    let mut all: Vec<Vec<Letter>> = Vec::new();
    let written: Vec<char> = letters.iter().map(|letter| letter.base).collect();
    let joined = [close_up(&written, false), close_up(&written, true), written];
    for (_, text) in joined.iter().enumerate().filter(|(index, text)| !joined[..*index].contains(text)) {
        for (one, repeats) in [(None, usize::MAX), (Some('i'), 1), (Some('i'), 2), (Some('l'), 1), (Some('l'), 2)] {
            let spelt = one.map_or_else(|| text.clone(), |one| with_letters(text, one));
            let runs = spelt.chunk_by(|left, right| left == right && left.is_alphabetic());
            let shortened = runs.flat_map(|run| &run[..if run.len() > 2 { repeats.min(run.len()) } else { run.len() }]);
            let reading = shortened.map(|base| Letter { base: *base, accents: 0 }).collect();
            if !all.contains(&reading) {
                all.push(reading);
            }
        }
    }
    all
}

fn letter_for(character: char, one: char) -> Option<char> {
    Some(match character {
        '0' => 'o',
        '1' | '|' => one,
        '!' => 'i',
        '3' | '€' => 'e',
        '4' | '@' => 'a',
        '5' | '$' => 's',
        '7' => 't',
        '8' => 'b',
        '9' => 'g',
        _ => return None,
    })
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || letter_for(character, 'i').is_some()
}

/// A number stays a number, and an exclamation mark at the end of a word stays one too.
fn with_letters(text: &[char], one: char) -> Vec<char> {
    let mut spelt = text.to_vec();
    for word in spelt.chunk_by_mut(|left, right| is_in_word(*left) && is_in_word(*right)) {
        let end = word.iter().rposition(|character| *character != '!').map_or(0, |last| last + 1);
        if word.iter().any(|character| character.is_alphabetic()) {
            word[..end].iter_mut().for_each(|character| *character = letter_for(*character, one).unwrap_or(*character));
        }
    }
    spelt
}

/// Joins single letters that have the same gap between them. The first may be a word itself, as in "a s c a m".
fn close_up(text: &[char], spares_a_first_word: bool) -> Vec<char> {
    let is_letter = |character: &char| is_in_word(*character) && *character != '!';
    let parts: Vec<&[char]> = text.chunk_by(|left, right| is_letter(left) == is_letter(right)).collect();
    let is_single = |index: usize| parts.get(index).is_some_and(|part| part.len() == 1 && is_letter(&part[0]));
    let (mut joined, mut index) = (Vec::with_capacity(text.len()), 0);
    while index < parts.len() {
        let goes_on = |step: &usize| is_single(index + 2 * step) && parts[index + 2 * step - 1] == parts[index + 1];
        let count = if is_single(index) { 1 + (1..).take_while(goes_on).count() } else { 0 };
        if count < SHORTEST_SPACED_WORD {
            joined.extend(parts[index]);
            index += 1;
            continue;
        }
        for step in 0..count {
            joined.push(parts[index + 2 * step][0]);
            joined.extend((step == 0 && spares_a_first_word && matches!(parts[index][0], 'a' | 'i')).then_some(' '));
        }
        index += 2 * count - 1;
    }
    joined
}

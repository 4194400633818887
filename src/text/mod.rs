//! Text as a reader sees it: its letters, the words of a list that it holds, and what a link's text claims.

mod letters;
mod links;
mod look_alikes;
mod loose;
mod word_list;

pub use links::is_misleading;
pub use word_list::WordList;

/// The text in lower case, without accents, styles, invisible characters or look-alike letters.
pub fn normalize(text: &str) -> String {
    let plain = if text.is_ascii() { text.to_ascii_lowercase() } else { plain_letters(text) };
    let mut spaced = String::with_capacity(plain.len() + 1);
    plain.split_whitespace().for_each(|word| spaced.extend([word, " "]));
    spaced.pop();
    spaced
}

fn plain_letters(text: &str) -> String {
    let mut letters = letters::of(text);
    let has_latin = letters.iter().any(|letter| letter.base.is_ascii_alphabetic());
    look_alikes::unify_words(&mut letters);
    if has_latin {
        look_alikes::read_whole_words_as_latin(&mut letters);
    }
    letters::in_lower_case(&letters).map(|letter| letter.base).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn styles_accents_and_invisible_characters_go() {
        let styled = [
            "𝐒𝐂𝐀𝐌",
            "ｓｃａｍ",
            "s\u{200b}c\u{ad}a\u{2060}m",
            "ⓢⓒⓐⓜ",
            "🆂🅲🅰🅼",
            "ꜱᴄᴀᴍ",
            "śçäm",
            "s̶c̶a̶m̶",
            "sсаm",
            " SCAM\n",
        ];
        assert_eq!(styled.map(normalize), ["scam"; 10]);
    }

    #[test]
    fn marks_that_are_letters_stay() {
        for word in ["ガス", "काम", "ข้าว", "мой", "їжа", "한국어", "сор"] {
            assert_eq!(normalize(word), word);
        }
        assert_eq!(["ｶﾞｽ", "كَتَبَ", "ΟΔΌΣ", "Straße"].map(normalize), ["ガス", "كتب", "οδοσ", "strasse"]);
    }

    #[test]
    fn a_word_is_read_in_one_script() {
        assert_eq!(["cyкa", "дypaк", "fucк", "a рорру"].map(normalize), ["сука", "дурак", "fuck", "a poppy"]);
        assert_eq!(normalize("Это сор, ok"), "это сор, ok");
    }
}

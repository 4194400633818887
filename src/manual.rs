//! Reads the reference pages, which are the one source of `skywatch_help` and of the comments in the catalog.

use std::sync::LazyLock;

const FUNCTIONS_PAGE: &str = include_str!("../docs/reference.md");
const TABLES_PAGE: &str = include_str!("../docs/tables.md");
const INHERITS: &str = "The other columns are those of";

/// A function, macro, table or view.
#[derive(Debug, Default, PartialEq)]
pub struct Entry {
    pub name: String,
    pub description: String,
    /// Its arguments or columns, with their meanings.
    pub fields: Vec<(String, String)>,
    /// A table function's result.
    pub returns: Option<String>,
    pub example: Option<String>,
}

/// The table functions, scalars and macros.
pub static FUNCTIONS: LazyLock<Vec<Entry>> = LazyLock::new(|| functions(FUNCTIONS_PAGE));
/// The tables and views.
pub static TABLES: LazyLock<Vec<Entry>> = LazyLock::new(|| tables(TABLES_PAGE));

impl Entry {
    pub fn meaning_of(&self, field: &str) -> Option<&str> {
        self.fields.iter().find(|(name, _)| name == field).map(|(_, meaning)| meaning.as_str())
    }
}

/// Each `###` heading, with the text up to the next heading.
fn sections(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("\n### ").skip(1).filter_map(|section| section.split("\n## ").next()?.split_once('\n'))
}

/// The cells of each row of the table whose first column is headed so.
fn table<'a>(text: &'a str, heading: &str) -> impl Iterator<Item = Vec<&'a str>> {
    let start = format!("| {heading} |");
    let rows = text.lines().skip_while(move |line| !line.starts_with(&start)).skip(2);
    rows.take_while(|line| line.starts_with('|')).map(|row| row.trim_matches('|').split('|').map(str::trim).collect())
}

fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// On one line, without backticks, and with each link as its text.
fn plain(markdown: &str) -> String {
    let mut text = Vec::from_iter(markdown.split_whitespace()).join(" ").replace('`', "");
    while let Some(middle) = text.find("](")
        && let (Some(start), Some(length)) = (text[..middle].rfind('['), text[middle..].find(')'))
    {
        text.replace_range(middle..=middle + length, "");
        text.remove(start);
    }
    text
}

fn first_paragraph(text: &str) -> String {
    plain(text.trim_start().split("\n\n").next().unwrap_or_default())
}

/// The names in the first column, each with the last cell of its row and any default between them.
fn fields(text: &str, heading: &str) -> Vec<(String, String)> {
    let mut fields = Vec::new();
    for row in table(text, heading) {
        let meaning = match row[..] {
            [_, "" | "Required", meaning] | [_, meaning] => plain(meaning),
            [_, default, meaning] => plain(&format!("{}. Default: {default}", meaning.trim_end_matches('.'))),
            _ => continue,
        };
        fields.extend(code_spans(row[0]).map(|name| (name.to_owned(), meaning.clone())));
    }
    fields
}

/// The sentence that says what a function returns, and the columns that its section lists.
fn result(text: &str) -> String {
    let sentence = text.split_once("Returns").and_then(|(_, rest)| rest.split(['.', '|']).next());
    let columns = Vec::from_iter(fields(text, "Column").into_iter().map(|(name, _)| name)).join(", ");
    format!("{} {columns}", plain(sentence.unwrap_or_default())).trim().to_owned()
}

fn functions(page: &str) -> Vec<Entry> {
    // An argument that a function only names is a shared one, or else that of an earlier function.
    let (shared, mut all) = (fields(page, "Shared argument"), Vec::<Entry>::new());
    for (name, text) in sections(page).filter(|(name, _)| name.starts_with("skywatch_")) {
        let mut arguments = fields(text, "Argument");
        let taken = text.split("Takes").skip(1).flat_map(|rest| code_spans(rest.split('.').next().unwrap_or(rest)));
        for argument in taken {
            let mut known = shared.iter().chain(all.iter().rev().flat_map(|earlier| &earlier.fields));
            arguments.extend(known.find(|(name, _)| name == argument).cloned());
        }
        let example = text.split_once("```sql\n").and_then(|(_, rest)| rest.split_once("\n```"));
        all.push(Entry {
            name: name.to_owned(),
            description: first_paragraph(text),
            fields: arguments,
            returns: Some(result(text)),
            example: example.map(|(sql, _)| sql.to_owned()),
        });
    }
    for row in table(page, "Name") {
        let [calls, _, returns, example] = row[..] else { continue };
        all.extend(code_spans(calls).map(|call| Entry {
            name: call.split('(').next().unwrap_or(call).to_owned(),
            description: format!("{call}: {}", plain(returns)),
            fields: Vec::new(),
            returns: None,
            example: code_spans(example).next().map(str::to_owned),
        }));
    }
    all
}

fn tables(page: &str) -> Vec<Entry> {
    let entry = |(name, text): (&str, &str)| Entry {
        name: name.to_owned(),
        description: first_paragraph(text),
        fields: columns(page, text),
        ..Entry::default()
    };
    sections(page).map(entry).collect()
}

/// A section's own columns, and then those of the tables that it refers to, of which it may have only some.
fn columns(page: &str, text: &str) -> Vec<(String, String)> {
    let mut all = fields(text, "Column");
    let sentence = text.split_once(INHERITS).and_then(|(_, rest)| rest.split("\n\n").next());
    for base in sentence.into_iter().flat_map(code_spans) {
        for column in sections(page).filter(|(name, _)| *name == base).flat_map(|(_, text)| columns(page, text)) {
            if !all.iter().any(|(name, _)| *name == column.0) {
                all.push(column);
            }
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(entry: &Entry) -> Vec<String> {
        entry.fields.iter().map(|(name, meaning)| format!("{name}={meaning}")).collect()
    }

    #[test]
    fn a_function_has_its_own_and_its_shared_arguments() {
        let page = "| Shared argument | Default | Meaning |\n|---|---|---|\n| `since`, `until` | | A period |\n\n\
                    ### skywatch_x\n\n`skywatch_x([a])` [does](b.md#c)\nit.\n\n\
                    | Argument | Default | Meaning |\n|---|---|---|\n| `k` | `1` | How many. |\n\n\
                    Takes `until`. Returns `since`.\n\n```sql\nCALL skywatch_x();\n```\n\n## Other\n";

        let [entry] = &functions(page)[..] else { panic!() };

        assert_eq!(entry.description, "skywatch_x([a]) does it.");
        assert_eq!(pairs(entry), ["k=How many. Default: 1", "until=A period"]);
        assert_eq!(entry.returns.as_deref(), Some("since"));
        assert_eq!(entry.example.as_deref(), Some("CALL skywatch_x();"));
    }

    #[test]
    fn a_view_inherits_the_columns_that_it_does_not_describe() {
        let page = "\n### a\n\nRows.\n\n| Column | Meaning |\n|---|---|\n| `x`, `y` | Old |\n\n\
                    ### b\n\nMore.\n\n| Column | Meaning |\n|---|---|\n| `y` | New |\n\n\
                    The other columns are those of [`a`](#a).\n";

        assert_eq!(pairs(&tables(page)[1]), ["y=New", "x=Old"]);
    }
}

"""Reads the README and the pages in docs/."""

import re

from support.paths import ROOT

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
# Their examples are typed at the demo's prompt.
DEMO_PAGES = [page for page in PAGES if page == "README.md" or page.startswith("docs/tutorial-")]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SQL_TOKEN = re.compile(r"--[^\n]*|'[^']*'|\$\$.*?\$\$|.", re.DOTALL)


def read(page):
    return (ROOT / page).read_text()


def prose(text):
    return CODE_BLOCK.sub("", text)


def examples(text):
    """Each SQL block, as a list of statements without comments."""
    return [statements(code) for language, code in CODE_BLOCK.findall(text) if language == "sql"]


def steps(text):
    """Each SQL block as it is written, with the output that is shown right after it, or else ''."""
    return re.findall(r"^```sql\n([^`]*)```\n(?:\n```text\n([^`]*)```)?", text, re.MULTILINE)


def statements(sql):
    found = [""]
    for token in SQL_TOKEN.findall(sql):
        if token == ";":
            found.append("")
        elif not token.startswith("--"):
            found[-1] += token
    return [statement.strip() for statement in found if statement.strip()]


def sections(text):
    """Maps each heading to the text up to the next one, of any level, without its code blocks."""
    _, *parts = re.split(r"^#+ (.*)$", prose(text), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(text):
    """Maps each `### name` to its text and code blocks, as the extension's help reads them."""
    return dict(re.findall(r"^### (\w+)\n\n(.*?)(?=^##+ |\Z)", text, re.MULTILINE | re.DOTALL))


def own_columns(entry):
    return [name for row in table(entry, "Column") for name in code(row[0])]


def bases(entry):
    """The tables and views whose descriptions of columns an entry takes over."""
    sentence = re.search(r"^The other columns are those of (.*)", entry, re.MULTILINE)
    return code(sentence[1]) if sentence else []


def described_columns(all_entries, name):
    entry = all_entries[name]
    return set(own_columns(entry)).union(*(described_columns(all_entries, base) for base in bases(entry)))


def anchors(text):
    """As GitHub makes them."""
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in sections(text)}


def links(text):
    """The relative ones, each as (path, anchor)."""
    targets = re.findall(r"\]\(([^)\s]+)\)", prose(text))
    return [target.partition("#")[::2] for target in targets if "://" not in target]


def table(text, first_heading):
    """The rows, as lists of cells, of the table whose first column is headed so."""
    found = re.search(rf"^\| {first_heading} \|.*\n\|[-|]+\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in found[1].splitlines()] if found else []


def code(text):
    return re.findall(r"`([^`]+)`", prose(text))


def names(text):
    """The words inside backticks."""
    return {word for span in code(text) for word in re.findall(r"\w+", span)}

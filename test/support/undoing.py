"""Shorthands for the tests of skywatch_undo and of rules with several actions."""

from support.duck import quote

CONFIRMED = ("skipped", "a moderator has confirmed it since")


def undo_call(rule, *arguments):
    named = [] if rule is None else [f"rule := {quote(rule)}"]
    return f"skywatch_undo({', '.join([*named, *arguments])})"


def undo(db, rule, *arguments):
    """Each row's state and reason, by its subject and action."""
    rows = db.sql(f"FROM {undo_call(rule, *arguments)}")
    found = {(row["subject"], row["action"]): (row["state"], row["reason"]) for row in rows}
    assert len(found) == len(rows), rows
    return found


def add_rule_with(db, name, actions, condition="true", **more):
    """A live rule on posts. `actions` is a list in SQL."""
    named = {"kind": "post", "condition": condition, "mode": "live"} | more
    arguments = [quote(name), f"actions := {actions}", *(f"{key} := {quote(text)}" for key, text in named.items())]
    return db.sql(f"CALL skywatch_add_rule({', '.join(arguments)})")


def alter(db, name, changes):
    return db.sql(f"CALL skywatch_alter_rule({quote(name)}, {changes})")

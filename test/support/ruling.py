"""Shorthands for the tests of rules and counters."""

from support.duck import quote


def call(function, name, **arguments):
    named = (f"{key} := {quote(value)}" for key, value in arguments.items() if value is not None)
    return f"CALL {function}({', '.join([quote(name), *named])})"


def rule_call(name, condition, kind="post", action="flag", value="seen", **more):
    return call("skywatch_add_rule", name, kind=kind, condition=condition, action=action, value=value, **more)


def add_rule(db, name, condition, kind="post", **more):
    """A shadow rule, unless `mode` says otherwise."""
    [row] = db.sql(rule_call(name, condition, kind, **more))
    return row


def add_counter(db, name, kind="post", **more):
    db.sql(call("skywatch_add_counter", name, kind=kind, **more))


def hits(db, rule):
    """The subject of each event that the rule matched, in order."""
    return db.column(f"SELECT event_subject FROM rule_actions WHERE rule = {quote(rule)} ORDER BY id")


def errors(db):
    return dict(db.rows("SELECT rule, error FROM rule_errors"))


def uris(*records):
    return [record["uri"] for record in records]


def looked_up(net):
    """The requests for accounts so far, as one text in which to look for a DID."""
    return "".join(one["target"] for one in net.requests("getProfiles")).replace("%3A", ":")

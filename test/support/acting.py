"""Shorthands for the tests of skywatch_act."""

from support.quoting import quote

SENT = ("sent", None)


def made_up_accounts(count, first=0):
    """A query for as many DIDs."""
    return f"SELECT 'did:plc:' || lpad(range::TEXT, 24, 'a') FROM range({first}, {first + count})"


def act_call(subject, action="label", value="spam", *more, **arguments):
    """A subject is a DID, a URI, a record or a list. `more` are arguments in SQL."""
    subject = subject["uri"] if isinstance(subject, dict) else subject
    named = {"action": action, "value": value, **arguments}
    words = [] if subject is None else [str(subject) if isinstance(subject, list) else quote(subject)]
    words += [f"{name} := {quote(given)}" for name, given in named.items() if given is not None]
    return f"skywatch_act({', '.join([*words, *more])})"


def act(db, *arguments, **named):
    """Each subject's state and reason."""
    return db.rows(f"SELECT state, reason FROM {act_call(*arguments, **named)}")


def issue(db, count, first=0):
    """Labels made-up accounts."""
    call = act_call(None, query=made_up_accounts(count, first))
    assert db.sql(f"SELECT state, count(*) AS n FROM {call} GROUP BY ALL", 600) == [{"state": "sent", "n": count}]

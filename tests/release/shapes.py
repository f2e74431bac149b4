"""What a program can rely on in JSON and in metrics, whatever the values."""

from prometheus_client.parser import text_string_to_metric_families

# Keyed by what has happened so far, so two daemons need not agree.
_BY_REASON = "dropped", "rejected"
_KINDS = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def keys(value, path=""):
    """Every path to a value, alone and with the value's kind. A null has no kind."""
    found = {path} if value is None else {path, f"{path}: {_KINDS[type(value)]}"}
    if isinstance(value, dict) and not path.endswith(_BY_REASON):
        found.update(*(keys(inner, f"{path}.{key}") for key, inner in value.items()))
    elif isinstance(value, list) and not path.endswith(("problems", "notes")):
        found.update(*(keys(inner, f"{path}[]") for inner in value))
    return found


def holds(now, was):
    """Whether one JSON value says all that another did. Its objects may have further keys."""
    if isinstance(was, dict):
        return isinstance(now, dict) and all(key in now and holds(now[key], was[key]) for key in was)
    if isinstance(was, list):
        return isinstance(now, list) and len(now) == len(was) and all(map(holds, now, was))
    return now == was


def metrics(text):
    """Every family with its type, and every sample's name with each of its labels."""
    found = set()
    for family in text_string_to_metric_families(text):
        found.add(f"{family.name}: {family.type}")
        found.update(f"{sample.name}{{{label}}}" for sample in family.samples for label in ("", *sample.labels))
    return found

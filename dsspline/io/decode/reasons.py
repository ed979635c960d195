"""Why rows are left out. A reason is a variable's name followed by one of these phrases."""

MISSING = "is missing"
INVALID = "is outside its valid range"
NAN = "is NaN, which is not its declared fill value"
UNWRITTEN = "is an undeclared fill value"
INFINITE = "is infinite"
NOT_A_DATE = "is not a date"
NOT_POSITIVE = "is not positive"
NO_WEIGHT = "is too small or too large to give a weight"
NOT_A_LONGITUDE = "is not a longitude"
NOT_A_LATITUDE = "is not a latitude"
ABSENT_CHUNK = "is in a chunk that the store lacks"

# Reasons that concern no one variable.
FILTERED = "rejected by the filter"
COPIED = "in a copy of another file"
SUPERSEDED = "in a superseded file"


def about(name: str, phrase: str) -> str:
    """A reason that concerns one variable, without its group path."""
    return f"{name.rpartition('/')[2]} {phrase}"


def is_expected(reason: str) -> bool:
    """Whether the data declare it or the user asked for it, so that it needs no warning."""
    return reason.endswith((MISSING, INVALID, FILTERED))

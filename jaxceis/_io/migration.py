"""What format 1 did not store, and how to work it out."""

from .._status import Status

#: Format 1 has only a result's message. The first of these phrases that is in it decides.
_PHRASES = {
    "No sample can explain": Status.UNEXPLAINED_DATA,
    "No failure was found": Status.NO_FAILURE,
    "ran out": Status.BUDGET,
    "search stalled": Status.STALLED,
    "failure region": Status.MISSED_REGION,
    "no design point": Status.NO_DESIGN_POINT,
    "above the target": Status.IMPRECISE,
}


def status_of(converged: bool, message: str) -> Status:
    """The status of a result that was stored, or built, without one."""
    if converged:
        return Status.CONVERGED
    found = (status for phrase, status in _PHRASES.items() if phrase in message)
    return next(found, Status.DEGENERATE)

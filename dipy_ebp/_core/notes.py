"""A kind of warning that says nothing against the scan."""


class Note(UserWarning):
    """A limit of a result. The commands log it, and do not count the scan as warned."""

"""The error that the command line shows without a traceback."""


class UserError(Exception):
    """A setting or a file is wrong. The message names it, and the way out."""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300].rstrip(". ") if lines else type(error).__name__

"""Only for programs that were written against version 0.2."""

"""Showing names that may hold any character."""

import re

# Control codes, line separators, marks that reverse the text's direction, and the surrogates by
# which Python stands in for bytes that are not UTF-8. Accents, emoji and wide spaces are harmless.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    r"""Return `text` as one line, with escapes for the characters that a terminal would act on.

    Example:
        >>> print(printable("été\n\x1b[31m.mp4"))
        été\n\x1b[31m.mp4
    """
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))

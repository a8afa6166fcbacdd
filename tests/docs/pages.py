"""The code blocks of the pages under docs/."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]

_BLOCK_OR_HEADING = re.compile(r"^```(\w*)\n(.*?)^```$|^(#+) ([^\n]*)", re.MULTILINE | re.DOTALL)


def blocks(page, language, under=None):
    """In order. `under` keeps those below that heading, its subsections included."""
    found, headings = [], []
    for its_language, code, level, title in _BLOCK_OR_HEADING.findall(
        (ROOT / "docs" / page).read_text()
    ):
        if level:
            headings[len(level) - 1 :] = [title]
        elif its_language == language and under in (None, *headings):
            found.append(code)
    assert found, f"{page} has no {language} block under {under!r}"
    return found

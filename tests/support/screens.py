"""What no command may show to a person."""

import re

NOT_FOR_A_SCREEN = re.compile(
    r"""
    [{}] | <= | >= | <\w | \['                       # {TRACE}, 1<=x<=9, <Method.X: 1>, ['a']
    | \b(None|True|False|Traceback|int|float|str)\b
    | \w\( | \b[A-Z][a-z]+\.[A-Z_]{2,}               # PosixPath(...), Strategy.GREEDY
    | \d{8} | (,\d{3}){3} | \de\+\d                  # limits that only guard against overflow
    | Table\ I | \bpaper\b | (?<!/)\bMB\b(?![|/])
    | \w\.\.\.$                                      # a summary that was cut off
    """,
    re.VERBOSE | re.MULTILINE,
)


# A result may hold long numbers, megabytes, TOML and JSON, which help has no need of.
PYTHON_REPR = re.compile(
    r"\['|\{'|\('\w+',|<\w.*>|\w<=|\b(None|True|False|Traceback)\b|[A-Za-z]\((\w+=|')"
    r"|\b[A-Z][a-z]+\.[A-Z_]{2,}|Table I|\bpaper\b"
)


def python_reprs(text):
    text = re.sub(r'public_key = ".{40}"', "", text)  # a key is random, and may look like anything
    return [line for line in text.splitlines() if PYTHON_REPR.search(line)]


def unfit_lines(text):
    return [line for line in text.splitlines() if NOT_FOR_A_SCREEN.search(line)]

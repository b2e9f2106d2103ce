"""Small pieces of English that commands share."""


def counted(number: int, noun: str) -> str:
    """Such as "1 way" or "1,200 rows"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"

"""Plurals and abridged lists, for messages."""

from collections.abc import Sequence


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def first_of(names: Sequence[str]) -> str:
    return f"{names[0]} (and {len(names) - 1:,} more)" if names[1:] else names[0]

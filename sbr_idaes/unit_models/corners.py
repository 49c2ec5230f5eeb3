"""Maxima and limits as Pyomo expressions that every solver interface takes."""

from typing import Any


def larger(first: Any, second: Any, corner: Any = None) -> Any:
    """The maximum: exact, or with its corner rounded upward over the width `corner`."""
    gap = abs(first - second) if corner is None else ((first - second) ** 2 + corner**2) ** 0.5
    return (first + second + gap) / 2


def largest(terms: list[Any], corner: Any = None) -> Any:
    half = len(terms) // 2
    return larger(largest(terms[:half], corner), largest(terms[half:], corner), corner) if half else terms[0]


def clipped(term: Any, low: Any, high: Any, corner: Any) -> Any:
    """`term` held strictly between two limits, with both corners rounded."""
    return larger(term, low, corner) - larger(term, high, corner) + high

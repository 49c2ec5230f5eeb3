"""Maxima and limits as Pyomo expressions that every solver interface takes."""

from sbr_idaes.numerics.templates import Term


def larger(first: Term, second: Term, corner: Term = None) -> Term:
    """The maximum: exact, or with its corner rounded upward over the width `corner`."""
    gap = abs(first - second) if corner is None else ((first - second) ** 2 + corner**2) ** 0.5
    return (first + second + gap) / 2


def largest(terms: list[Term], corner: Term = None) -> Term:
    half = len(terms) // 2
    return larger(largest(terms[:half], corner), largest(terms[half:], corner), corner) if half else terms[0]


def clipped(term: Term, low: Term, high: Term, corner: Term) -> Term:
    """`term` held strictly between two limits, with both corners rounded."""
    return larger(term, low, corner) - larger(term, high, corner) + high

"""What a concentration weighs: nitrate as N or as NO3, alkalinity as CaCO3 or in equivalents."""

import re
from typing import NamedTuple

from sbr_idaes.quantities import CONCENTRATION, MOLARITY, Dimension

_GRAMS_PER_MOLE = {"N": 14.007, "P": 30.974}
_SPECIES = {
    "NO3": ("N", 62.004),
    "NO2": ("N", 46.005),
    "NH4": ("N", 18.039),
    "NH3": ("N", 17.031),
    "PO4": ("P", 94.971),
    "P2O5": ("P", 141.943 / 2),
}
"""Each one's element, and its grams for a mole of that element."""
_CARBONATES = {"CACO3": (100.087, 2), "HCO3": (61.017, 1)}
"""Grams and equivalents in a mole."""

# Kinetics do not declare what they weigh, but these names of the IWA models and of laboratories do.
_NAMES = {
    "N": r"[SX]_(N[HO][234X]?|ND|N2)|TKN|TN|TIN|(N[HO][234X]|AMMONI(A|UM)|NITR[AI]TE)[-_]?N",
    "P": r"S_PO4|X_PP|TP|(PO4|PHOSPHATE)[-_]?P",
    "COD": r"S_[SIFA]|X_(S|I|BH|BA|P|H|A|AUT|PAO|PHA|STO)|COD",
}
_ION = r"N[HO][234X]|PO4"
_BASIS = (
    rf"(?:(?:{_ION})[-+]?[-_ ]?[NP]|[NP][-_ ]?(?:{_ION})|{_ION}|P2O5|CaCO3|HCO3|[TS]?COD|C?BOD5?"
    r"|(?:ML)?[TV]?SS|O2|DW|nitrogen|phosphorus|N|P|C)(?:[-+](?![\w]))?(?![^\W_])"
)
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"[ ,_]*[(\[]?(?<![^\W_])as[-_ ]({_BASIS})[)\]]?",
        rf"(?<![^\W_])(?:[kmuµμn]?g)(?P<cut>[-_ ]?({_BASIS}))(?=[-_ ./·]+(?:per[_ ])?(?:l|d?m[3³^-]))",
        rf"(?:g[/_ ]?l|/m[3³]|l-1|ppm)(?P<cut>[-_ ,]+({_BASIS}))(?=$|[)\]])",
    )
]
_SUBSCRIPTS = str.maketrans("₂₃₄₅⁺", "2345+")


class BasisError(ValueError):
    """The unit is known, but what it weighs is not what the model's component weighs."""


class Weighed(NamedTuple):
    """A text without its basis, and that basis in capitals. "NH4-N" is "N"."""

    text: str
    basis: str


def split_basis(text: str) -> Weighed:
    text = text.translate(_SUBSCRIPTS)
    for form in _FORMS:
        if found := form.search(text):
            start, end = found.span("cut" if "cut" in form.groupindex else 0)
            rest, written = text[:start] + text[end:], found[form.groups].upper().rstrip("+-")
            if rest.count("(") > rest.count(")"):
                rest = text[:start] + ")" + text[end:]
            plain = re.sub(rf"[-+_ ]*({_ION})[-+_ ]*", "", written) or written
            return Weighed(rest.strip(), {"NITROGEN": "N", "PHOSPHORUS": "P"}.get(plain, plain))
    return Weighed(text, "")


def basis_of(name: str) -> str:
    """What a component weighs, where its name tells."""
    own = name.rsplit(".", 1)[-1]
    return next((basis for basis, names in _NAMES.items() if re.fullmatch(names, own, re.IGNORECASE)), "")


def to_component(found: Dimension, basis: str, name: str, wanted: Dimension) -> float | None:
    """The factor from kg/m³ or mol/m³ of a basis to the same of a component. None if there is no such."""
    own = basis_of(name)
    if wanted == MOLARITY:  # Alkalinity, in equivalents.
        if basis in _CARBONATES and found in (CONCENTRATION, MOLARITY):
            grams, equivalents = _CARBONATES[basis]
            return equivalents * (1000 / grams if found == CONCENTRATION else 1)
        return 1.0 if found == MOLARITY and not basis else None
    element, grams = _SPECIES.get(basis, (basis, 0.0))
    if own in _GRAMS_PER_MOLE and wanted == CONCENTRATION:
        if basis and element != own:
            raise BasisError(f"it weighs {basis}, but {name} is weighed as {own}")
        if found == MOLARITY and not name.upper().endswith("N2"):
            return _GRAMS_PER_MOLE[own] / 1000
        if found == CONCENTRATION and grams:
            return _GRAMS_PER_MOLE[own] / grams
    if found != wanted:
        return None
    if grams:
        raise BasisError(
            f"it weighs {basis}, and {name} may be weighed as {basis} or as {element}, which is "
            f"{_GRAMS_PER_MOLE[element] / grams:.4f} times as much. State the unit that holds for {name}, "
            "with that factor if it applies"
        )
    return 1.0


def doubt(heading: str, unit: str, name: str) -> str | None:
    """Why a column may weigh something else than its component does, though nothing proves it."""
    own, (bare, basis) = basis_of(name), split_basis(unit)
    if own == "COD" and basis and not basis.endswith(("COD", "O2")):
        return f"is in {unit}, but the IWA models weigh {name} as COD. It was not converted"
    label = heading.translate(_SUBSCRIPTS)
    ion = re.search(
        rf"(?<![^\W_])(?<![SX]_)({_ION}|nitr[ai]te|ammoni(a|um)|phosphate)(?![^\W_])", label, re.I
    )
    says_element = re.search(rf"(?<![^\W_])({own}|nitrogen|phosphorus)(?![^\W_])", label, re.IGNORECASE)
    if own in _GRAMS_PER_MOLE and ion and not (basis or says_element or "mol" in bare or "M" in bare):
        return f"was taken to weigh {own}, not the whole of {ion[1]}"
    return None

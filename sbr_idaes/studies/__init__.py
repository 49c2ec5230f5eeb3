"""One file per question asked of a plant. Each study takes a model built by hand, or from a case file."""

from sbr_idaes.studies.steady import steady
from sbr_idaes.studies.transient import Change, transient

__all__ = ["Change", "steady", "transient"]

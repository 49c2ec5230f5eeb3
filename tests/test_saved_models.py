"""A saved model reads, before any solve, as the one that was saved."""

import pytest
from idaes.core.util import from_json, to_json
from pytest import approx
from released import models

from sbr_idaes import studies


@pytest.mark.slow
def test_peak_solids_are_restored():
    solved, blank = models.sbr(), models.blank_sbr()
    peak = studies.steady(solved).data["sbr"]["peak_solids"]
    from_json(blank, sd=to_json(solved, return_dict=True))
    assert 1000 * blank.fs.sbr.peak_solids() == approx(peak, rel=1e-6)

import pytest

from tools import power_cuts

pytestmark = pytest.mark.skipif(
    (why := power_cuts.unavailable()) is not None, reason=why or "available"
)


@pytest.mark.slow
def test_what_was_reported_complete_survives_a_power_cut():
    assert power_cuts.main(["--cuts", "1", "--size", "500000"]) == 0


@pytest.mark.slow
def test_the_check_fails_without_syncs(capfd):
    assert power_cuts.main(["--cuts", "1", "--size", "500000", "--without-syncs"]) == 1
    assert "success was reported without the data" in capfd.readouterr().err

import shutil

import pytest


@pytest.fixture(autouse=True, scope="session")
def _tshark():
    if not shutil.which("tshark"):
        pytest.skip("needs tshark: apt-get install tshark")

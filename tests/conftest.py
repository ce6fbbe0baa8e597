import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data` and `reference`, which have licences of their own."""
    folder = os.environ.get("OSLALM_TEST_DATA")
    if not folder:
        pytest.skip("OSLALM_TEST_DATA does not name the folder of test scans")
    return Path(folder).resolve()

import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real cohorts, named by HYPNOBEAT_DATA; tests that ask for it skip without."""
    folder = os.environ.get("HYPNOBEAT_DATA")
    if not folder:
        pytest.skip("HYPNOBEAT_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache_and_tracking(tmp_path_factory):
    """Keep the tests out of the user's feature cache and MLflow store."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HYPNOBEAT_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path_factory.mktemp('mlruns')}/m.db")
        yield

import uuid

import pytest

from tests.app.running import Service


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One real service for all the tests that can share one. Use `patient` for a fresh id."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture
def patient():
    return f"p-{uuid.uuid4().hex[:8]}"

import pytest

from llm_stand_in import StandInLlm


@pytest.fixture
def llm():
    server = StandInLlm()
    yield server
    server.stop()

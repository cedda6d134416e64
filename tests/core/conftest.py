import pytest

from geomatch.multiscale import method


@pytest.fixture
def stages_run(monkeypatch):
    """The name of the stage in each slice that the default method runs."""
    names = []
    for name, stage in method._STAGES.items():
        monkeypatch.setitem(
            method._STAGES, name, lambda state, n=name, s=stage: names.append(n) or s(state)
        )
    return names

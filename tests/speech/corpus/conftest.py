import numpy as np
import pytest
import soundfile


@pytest.fixture
def write(tmp_path):
    """Write text as UTF-8, or bytes, to a file under the test's folder."""

    def run(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return run


@pytest.fixture
def record(tmp_path):
    """Write a short recording under each name."""

    def run(*names, rate=16000):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(tmp_path / name, np.sin(np.arange(800)) / 2, rate)

    return run

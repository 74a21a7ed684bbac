import numpy as np
import pytest
import soundfile


@pytest.fixture
def write(tmp_path):
    """Writes text, bytes or, by default, half a second of noise that depends on the name."""

    def write(name, content=None, rate=16000, **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            content = np.random.default_rng(list(name.encode())).normal(0, 0.1, rate // 2)
        if isinstance(content, np.ndarray):
            soundfile.write(path, content, rate, **options)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write

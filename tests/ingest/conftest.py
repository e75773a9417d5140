import pytest

from isodb import Archive


@pytest.fixture
def empty(tmp_path):
    return Archive(tmp_path / "a")


@pytest.fixture
def file(tmp_path):
    def write(text, name="t.txt"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


@pytest.fixture
def readers(reference_data):
    return reference_data / "faults" / "readers"

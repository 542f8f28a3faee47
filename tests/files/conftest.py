"""The fixtures that the tests of files share."""

import pytest

import jaxgeo as jg


@pytest.fixture
def read(tmp_path):
    """Read a file that holds these bytes, or this text."""

    def read(content, **options):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return jg.read_table(tmp_path / "table.csv", **options)

    return read

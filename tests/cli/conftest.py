"""A runner of the command line, in a folder that holds a small table."""

import pytest

from jaxgeo.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, field):
    """Run the command in a folder that holds field.csv; returns the exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    field.to_csv("field.csv", index=False)

    def run(*words):
        with pytest.raises(SystemExit) as exit:
            main([str(word) for word in words])
        return exit.value.code, "".join(capsys.readouterr())

    return run

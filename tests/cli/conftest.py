import shlex

import pytest

from sae_ssm.cli.main import main


@pytest.fixture
def run(workspace, capsys):
    def command(line, status=0):
        try:
            assert main(shlex.split(line)) == status
        except SystemExit as stop:
            assert stop.code == status
        captured = capsys.readouterr()
        return captured.err if status else captured.out

    return command

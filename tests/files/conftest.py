import pytest

from sae_ssm import read_table


@pytest.fixture
def read(tmp_path):
    def reader(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return reader

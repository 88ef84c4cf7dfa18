import pytest

from blast_dask.cli import main


@pytest.mark.parametrize("url", ["memory://me:hunter2@host/fit", "memory://host/fit?sig=hunter2"])
def test_a_secret_in_a_url_stays_out_of_messages(url, capsys):
    assert main(["summary", url]) == 1
    error = capsys.readouterr().err
    assert "memory://host/fit" in error
    assert "hunter2" not in error

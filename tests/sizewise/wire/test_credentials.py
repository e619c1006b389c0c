import codecs

import pytest

from sizewise.config.settings import Settings
from sizewise.wire.credentials import read_secret

SECRET = "sésame, ouvre-toi"


def read(folder, data):
    (folder / "secret").write_bytes(data)
    return read_secret(Settings(secret_file=folder / "secret"))


@pytest.mark.parametrize("ending", ["", "\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_byte_order_mark_and_a_line_end_make_no_difference(tmp_path, encoding, ending):
    assert read(tmp_path, f"\ufeff{SECRET}{ending}".encode(encoding)) == SECRET.encode()


def test_random_bytes_that_only_begin_like_a_mark_are_kept(tmp_path):
    data = codecs.BOM_UTF16_LE + b"\x00\xd8\x01"
    assert read(tmp_path, data) == data

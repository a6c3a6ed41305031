"""Short texts with a few accents, where a guess at the encoding has the least to go on."""

import pytest

import jaxpea as pea
from jaxpea.data.text import read_text

TEXTS = ["a€;b\n1,5;2,5\n", "var y; // × µ\n", "Année,Größe\n1,2\n", "y\n1\n\x1b[31m2\x1b[0m\n"]
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_text_is_read_back_as_it_was_written(tmp_path, encoding):
    for text in [*TEXTS, "", "// 0\n" * 50_000 + "// é\n"]:
        (tmp_path / "a").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "cp1251"])
def test_a_comment_in_another_code_page_leaves_the_code_whole(tmp_path, encoding):
    (tmp_path / "a").write_bytes("var y; // 定常、капитал\nvarexo e;\n".encode(encoding, "ignore"))
    first, second = read_text(tmp_path / "a").splitlines()
    assert first.startswith("var y; // ") and second == "varexo e;"


def test_a_binary_file_is_refused(tmp_path):
    (tmp_path / "a").write_bytes(bytes(range(256)))
    with pytest.raises(pea.InputError, match="not a text file"):
        read_text(tmp_path / "a")

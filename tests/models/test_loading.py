import pytest
from economies import GENERAL, ROOT

import jaxpea as pea

SOURCE = (ROOT / "examples" / "growth.py").read_text() + "# é\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_loads_however_an_editor_saved_it(tmp_path, encoding):
    path = tmp_path / "my model.py"
    path.write_bytes(SOURCE.replace("\n", "\r\n").encode(encoding))
    assert pea.load(path)._structure == GENERAL._structure


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = (\n", r"m.py:1:5: '\(' was never closed"),
        ("\nimport nothing_here\n", "m.py:2: ModuleNotFoundError"),
        ("model = 3\n", "must define `model"),
        (SOURCE.replace("lag.k**", "lag.K**"), "^m.py:9: unknown variable 'K'. Did you mean 'k'"),
    ],
)
def test_an_error_in_the_file_names_its_line(tmp_path, source, message):
    (tmp_path / "m.py").write_text(source)
    with pytest.raises(pea.InputError, match=message):
        pea.load(tmp_path / "m.py")

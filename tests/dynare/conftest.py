import pytest

import jaxpea as pea


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Load text as the file m.mod, with other files beside it."""

    def load(text, defines=None, beside=None):
        folder = tmp_path_factory.mktemp("mod")
        for name, content in {"m.mod": text, **(beside or {})}.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(content, encoding="utf-8")
        return pea.load(folder / "m.mod", defines=defines)

    return load


@pytest.fixture(scope="module")
def value(read):
    """The parameter `a` after these lines, in a model that needs it."""

    def after(lines, **more):
        model = read(f"var x; varexo e; parameters a b;\n{lines}\nmodel; x = a + e; end;", **more)
        return model.parameters["a"]

    return after

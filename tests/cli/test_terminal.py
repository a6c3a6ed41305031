"""What reaches a terminal: users' text as text, and a status line that leaves nothing behind."""

import io
import re
import sys
import threading

import pytest
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.cli.output import print_table
from jaxpea.errors import warn
from jaxpea.estimation.observables import named_series
from jaxpea.reporting import watching

TEXT = "[/b]:cat:\x1b[2J\x07\x9b\u202e"
SHOWN = r"[/b]:cat:\x1b[2J\x07\x9b\u202e"
MODEL = f"""var y (long_name='{TEXT}'); varexo e (long_name='{TEXT}'); parameters rho; rho = 0.5;
model; [name='{TEXT}'] y = rho*y(-1) + e; end;
shocks; var e; stderr 0.01; end;
"""


def is_plain(text):
    return text.replace("\n", "").isprintable()


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, color=True)


def test_a_long_name_and_a_files_name_are_shown_as_text(tmp_path):
    (path := tmp_path / "a\x1b[1m.mod").write_text(MODEL, encoding="utf-8")
    result = run("solve", path)
    assert result.exit_code == 0 and is_plain(result.output)
    assert SHOWN in result.stdout and r"a\x1b[1m" in result.stdout
    model = pea.load(path)
    assert SHOWN in str(model) and is_plain(str(model) + repr(model))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("rho = 0.5;", f'rho = 0.5;\n@#error "{TEXT}"\n'),
        ("rho = 0.5;", f"rho = 0.5;\nerror('{TEXT}');\n"),
        ("rho = 0.5;", f'rho = 0.5;\n@#include "{TEXT}"\n'),
        ("+ e;", "+ e \x1b[2J;"),
    ],
    ids=["macro", "matlab", "include", "syntax"],
)
def test_an_excerpt_in_an_error_is_shown_as_text(tmp_path, old, new):
    (path := tmp_path / "m.mod").write_text(MODEL.replace(old, new), encoding="utf-8")
    result = run("check", path)
    assert result.exit_code == 2 and is_plain(result.output) and r"\x1b" in result.stderr
    with pytest.raises(pea.InputError, match=r"\\x1b") as caught:
        pea.load(path)
    assert is_plain(str(caught.value))


def test_a_header_of_the_data_is_shown_as_text(tmp_path, caplog):
    rows = "".join(f"{i / 7},{i / 3}\n" for i in range(30))
    (path := tmp_path / "data.csv").write_text(f"y,{TEXT}\n{rows}", encoding="utf-8")
    named_series(path, None, ["y"], {})
    assert SHOWN in caplog.messages[0]
    with pytest.raises(pea.InputError, match=re.escape(SHOWN)):
        named_series(path, None, ["output"], {})


def test_warnings_failures_and_tables_show_text_as_text(capsys):
    with pytest.warns(pea.AccuracyWarning, match=re.escape(SHOWN)):
        warn(TEXT)
    assert str(pea.SolveError(TEXT, pea.Status.DIVERGED)) == SHOWN
    print_table([TEXT], [[TEXT + "\r\n"]])
    assert capsys.readouterr().out.split()[::2] == [SHOWN, SHOWN + r"\r\n"]


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_line = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        count = super().write(text)
        if "Solving" in text:
            self.has_line.set()
        return count


def test_the_status_line_shows_text_as_text_and_is_erased(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(watching, "_QUIET", 0.0)
    with watching.watched(None):
        watching.tell(TEXT)
        assert terminal.has_line.wait(60)
        print("A warning.", file=sys.stderr, flush=True)
    written, erase = terminal.getvalue(), "\x1b[2K"
    assert f" s] Solving, {SHOWN}" in written and "\x1b[2J" not in written
    assert f"{erase}A warning.\n" in written and written.endswith(erase)
    assert sys.stderr is terminal

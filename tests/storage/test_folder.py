"""A folder of results replaces what jaxpea wrote there, and nothing else."""

import contextlib
import os
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpea.errors import InputError
from jaxpea.storage.folder import RECORD, Folder


def write(path, name, content):
    folder = Folder(path)
    folder.claim([name])
    with folder.writing(name) as partial:
        partial.write_bytes(content)


STEPS = st.tuples(
    st.sampled_from(["write", "write", "killed", "full disk", "edit", "delete"]),
    st.sampled_from(["irf.csv", "irf_ε 1.png"]),
)


@settings(max_examples=100)
@given(st.lists(STEPS, max_size=12))
def test_in_any_history_a_write_is_refused_exactly_where_the_file_is_the_users(steps):
    with tempfile.TemporaryDirectory() as place:
        expected, users = {}, set()
        for count, (step, name) in enumerate(steps):
            path, content = Path(place, name), b"%d" % count
            if step == "edit":
                path.write_bytes(content)
                expected[name], users = content, users | {name}
            elif step == "delete":
                path.unlink(missing_ok=True)
                expected[name], users = None, users - {name}
            elif step == "full disk":
                with Path(place, RECORD).open("ab") as record:
                    record.write(b"\n12ab resu")
            elif name in users:
                with pytest.raises(InputError, match=name):
                    write(place, name, content)
            elif step == "killed":
                dying = mock.patch.object(Path, "replace", side_effect=KeyboardInterrupt)
                with dying, contextlib.suppress(KeyboardInterrupt):
                    write(place, name, content)
            else:
                write(place, name, content)
                expected[name] = content
            assert (path.read_bytes() if path.exists() else None) == expected.get(name)


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    folder = Folder(tmp_path)
    folder.claim(["irf.csv"])
    (tmp_path / "irf.csv").write_text("mine")
    with pytest.raises(InputError, match="not on record"), folder.writing("irf.csv") as partial:
        partial.write_text("results")
    assert os.listdir(tmp_path) == ["irf.csv"] and (tmp_path / "irf.csv").read_text() == "mine"


def test_two_commands_in_one_folder_keep_each_others_entries(tmp_path):
    slow = Folder(tmp_path)
    slow.claim(["a.csv"])
    write(tmp_path, "b.csv", b"first")
    with slow.writing("a.csv") as partial:
        partial.write_text("first")
    for name in ("a.csv", "b.csv"):
        write(tmp_path, name, b"second")
        assert (tmp_path / name).read_text() == "second"

import os

import pytest

from pdgx import PdgxError
from pdgx.atomic import atomic_path, check_writable


def test_the_file_appears_only_when_it_is_whole(tmp_path):
    target = tmp_path / "image é.nii.gz"
    with atomic_path(target) as scratch:
        scratch.write_text("new")
        assert scratch.name == target.name
        assert not target.exists()
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("raised", "seen"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "full"), PdgxError)]
)
def test_a_failure_keeps_the_old_file(tmp_path, raised, seen):
    target = tmp_path / "a.npz"
    target.write_text("old")
    with pytest.raises(seen), atomic_path(target) as scratch:
        scratch.write_text("half")
        raise raised
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_links_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "a.npz", tmp_path / "link.npz"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic_path(link) as scratch:
        scratch.write_text("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


@pytest.mark.parametrize("name", ["missing/a.npz", "folder.npz", "file/a.npz", "a" * 300 + ".npz", "a\0.npz"])
def test_unwritable_places_are_refused(tmp_path, name):
    (tmp_path / "folder.npz").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(PdgxError, match="cannot be written"):
        check_writable(tmp_path / name)


def test_checking_leaves_nothing(tmp_path):
    check_writable(tmp_path / "a.npz")
    assert not list(tmp_path.iterdir())

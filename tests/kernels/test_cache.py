"""A fault in the cache of compiled code costs one compilation."""

import errno
import os

import numba
import pytest

from snstream.kernels.compiling.accelerate import kernel


def run(value=20):
    """The result of a kernel that is new to the process, and whether it came from the cache."""

    @kernel
    def doubled(x):
        return 2 * x

    return doubled(value), bool(doubled.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [flipped, lambda content: content[:-9], lambda _: b""])
def test_a_damaged_file_is_repaired(folder, suffix, damage):
    run()
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(40, False), (40, True)]


def test_a_folder_in_place_of_a_file_does_no_harm(folder):
    run()
    (path,) = folder.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert run() == (40, False)


def test_a_full_disk_never_leaves_the_code_of_another_signature(folder, monkeypatch):
    def replace_only_the_index(draft, target, replace=os.replace):
        if target.endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(draft, target)

    run()
    next(folder.rglob("*.nbi")).unlink()
    monkeypatch.setattr(os, "replace", replace_only_the_index)
    assert [run(0.25), run(0.25)] == [(0.5, False)] * 2
    assert not list(folder.rglob("*.tmp.*"))

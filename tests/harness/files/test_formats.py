"""The files of Octave and MATLAB, and those that are refused by name."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy.io import savemat

from mimo_torch import InputError
from mimo_torch.harness.files.reading import ArrayFile

OCTAVE = Path(__file__).parents[2] / "data" / "octave"
Y = np.arange(1, 25).reshape(2, 3, 4, order="F") * (1 - 0.5j)
SAVED = {
    "y": Y,
    "table": [[1, 2, 3], [4, np.nan, -np.inf]],
    "span": [[1, 5, 9, 13]],
    "found": [[2, 3]],
    "counts": [[1, -2], [3, 4]],
    "mask": [[True, False, True]],
    "capture.y": Y,
    "capture.inner.index_base": [[1]],
    "last": [[2 + 3j]],
}
TEXT = (OCTAVE / "text.mat").read_bytes()
FORMS = {
    **{name: (OCTAVE / f"{name}.mat").read_bytes() for name in ("text", "hdf5", "v7")},
    "gzipped": gzip.compress(TEXT),
    "windows": TEXT.replace(b"\n", b"\r\n"),
    "utf-16": TEXT.decode().encode("utf-16"),
}


def opened(folder, content):
    (folder / "file").write_bytes(content)
    return ArrayFile(folder / "file")


@pytest.mark.parametrize("form", FORMS)
def test_what_octave_saves(tmp_path, form):
    file = opened(tmp_path, FORMS[form])
    for name, values in SAVED.items():
        assert_array_equal(np.atleast_2d(file.load(name)), values)
    assert file.load("mask").dtype == bool and file.load("empty").size == 0
    with pytest.raises(InputError, match="not numbers"):
        file.load("note")


@pytest.mark.parametrize("form", ["text", "gzipped"])
def test_a_cut_text_file(tmp_path, form):
    with pytest.raises(InputError, match="truncated"):
        opened(tmp_path, FORMS[form][:-5])


def test_matlab_v4(tmp_path):
    savemat(tmp_path / "v4.mat", {"y": Y[0], "index_base": 1.0}, format="4")
    assert_array_equal(ArrayFile(tmp_path / "v4.mat").load("y"), Y[0])
    with pytest.raises(InputError, match="truncated"):
        opened(tmp_path, (tmp_path / "v4.mat").read_bytes()[:100])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ((OCTAVE / "binary.mat").read_bytes(), "Octave's -binary"),
        (gzip.compress((OCTAVE / "binary.mat").read_bytes()), "Octave's -binary"),
        (b"re,im\n0.5,-1\n", "CSV"),
        ("re;im\r\n0,5;-1\r\n".encode("utf-16"), "CSV"),
        (b" 1.0e+00 2.0e+00\n", "save -ascii"),
        (b'{"y": [1, 2]}', "JSON"),
        (pickle.dumps({}), "pickle"),
        (np.random.default_rng(0).normal(size=200).tobytes(), "raw binary"),
    ],
    ids=range(8),
)
def test_other_formats_are_named_with_a_way_out(tmp_path, content, name):
    with pytest.raises(InputError, match=rf"{name}.*save"):
        opened(tmp_path, content)


def test_a_torch_file_is_named(tmp_path):
    torch.save({"y": torch.ones(2)}, tmp_path / "y.pt")
    with pytest.raises(InputError, match="PyTorch"):
        ArrayFile(tmp_path / "y.pt")

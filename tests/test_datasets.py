import functools
import http.server
import shutil
import sys
import threading

import numpy as np
import pooch
import pytest

from splithmc_jax import datasets

FILES = {"statlog": "satTrn.txt", "ctg": "CTG.txt", "chess": "chess.txt"}


@pytest.mark.parametrize(
    ("name", "shape", "ones"),
    [("statlog", (4435, 36), 479), ("ctg", (2126, 21), 176), ("chess", (3196, 36), 1669)],
)
def test_the_real_sets_are_prepared_as_in_the_paper(shared, monkeypatch, name, shape, ones):
    monkeypatch.setenv("SPLITHMC_DATA", str(shared / "data"))
    X, y = datasets.load(name)
    assert (X.shape, y.sum()) == (shape, ones)
    if name == "chess":
        assert set(X.ravel()) == {0, 1, 2}
    else:
        np.testing.assert_allclose([X.mean(0), X.std(0, ddof=1) - 1], 0, atol=1e-12)


def test_the_simulation_has_the_papers_scales():
    X, _ = datasets.load("simulated")
    np.testing.assert_allclose(X.std(0), np.repeat([5, 1, 0.2], [5, 5, 90]), rtol=0.04)


@pytest.mark.parametrize("name", FILES)
def test_line_ends_and_a_byte_order_mark_make_no_difference(shared, tmp_path, name):
    raw, expected = (
        (shared / "data" / FILES[name]).read_bytes(),
        datasets.load(name, shared / "data"),
    )
    for variant in (raw.replace(b"\r", b""), raw.replace(b"\n", b""), b"\xef\xbb\xbf" + raw):
        (tmp_path / FILES[name]).write_bytes(variant)
        np.testing.assert_equal(datasets.load(name, tmp_path), expected)


@pytest.mark.parametrize("name", FILES)
def test_damage_is_named_with_the_file(shared, tmp_path, name):
    lines = (shared / "data" / FILES[name]).read_bytes().splitlines(keepends=True)
    for content, words in [
        (lines[:100], r"it has \d+ rows, not"),
        ([*lines[:5], lines[5][:20]], r"line 6 has \d+ fields"),
        ([*lines[:5], b"?" + lines[5], *lines[6:]], "line 6 has the unexpected value"),
        ([*lines[:5], lines[5].rstrip() + b"9\n", *lines[6:]], "line 6 has the unknown label"),
        ([b"\x80\x81"], "decode"),
        ([*lines[:5], lines[4], *lines[6:]], "values differ from the published"),
        ([], "0 rows"),
    ]:
        (tmp_path / FILES[name]).write_bytes(b"".join(content))
        with pytest.raises(ValueError, match=f"{FILES[name]} is damaged: .*{words}"):
            datasets.load(name, tmp_path)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A local folder that stands in for the download site."""
    (folder := tmp_path / "site").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("SPLITHMC_DATA", raising=False)
        yield folder
        server.shutdown()


def test_a_download_is_checked_and_cached(shared, served):
    (served / "CTG.txt").write_text("not the file")
    with pytest.raises(FileNotFoundError, match="SHA256"):
        datasets.load("ctg")
    shutil.copyfile(shared / "data" / "CTG.txt", served / "CTG.txt")
    assert datasets.load("ctg").y.sum() == 176
    (served / "CTG.txt").unlink()
    assert datasets.load("ctg").y.sum() == 176


def test_with_no_file_the_error_says_where_to_put_which(served, monkeypatch):
    advice = r"Put chess\.txt, from .* SPLITHMC_DATA"
    for folder in (None, served):
        with pytest.raises(FileNotFoundError, match=advice):
            datasets.load("chess", folder)
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(FileNotFoundError, match=r"splithmc-jax\[data\].*" + advice):
        datasets.load("chess")

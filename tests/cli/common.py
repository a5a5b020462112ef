"""Runs the program, and writes and reads the files that the tests give it."""

import contextlib
import gzip
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.special import gammaln

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
PROGRAM = Path(os.environ.get("TOPICSTREAM", TARGET / "release" / "topicstream"))
SHARED = ROOT.parent / "shared"
STOPPED = 75
HOSTILE = '<img src=x onerror="document.title=1">'
TABLES = ["L.parquet", "F.parquet", "H.parquet", "W.parquet"]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the real data in ../shared is absent")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")


def command(words):
    """Strings are split at spaces; paths and numbers are single arguments."""
    return [str(PROGRAM), *(part for w in words for part in (w.split() if isinstance(w, str) else [str(w)]))]


def run(*words, code=0, env=None, **options):
    env = {**os.environ, **{name: str(value) for name, value in (env or {}).items()}}
    done = subprocess.run(command(words), capture_output=True, text=True, env=env, timeout=900, check=False, **options)
    assert "panicked" not in done.stderr, done.stderr
    assert code is None or done.returncode == code, f"exit {done.returncode}: {done.stderr}"
    return done


def refused(*words, naming):
    """The command must fail with a remedy and a message that holds everything in `naming`."""
    message = run(*words, code=1).stderr
    assert "remedy:" in message and all(str(word) in message for word in naming), message


def start(*words, env=None):
    """Starts the program as a shell would, even if the tests run under nohup."""
    return subprocess.Popen(
        command(words),
        stderr=subprocess.DEVNULL,
        env={**os.environ, **(env or {})},
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )


def wait_for(path, process):
    while not Path(path).exists():
        assert process.poll() is None
        time.sleep(0.002)


def wait_for_checkpoints(folder, count, process):
    """Waits until the process has replaced its checkpoint at least `count` more times."""
    seen = set()
    while len(seen) <= count:
        assert process.poll() is None
        with contextlib.suppress(FileNotFoundError):
            seen.add(Path(folder, "checkpoint.bin").read_bytes())
        time.sleep(0.002)


def info(store):
    return json.loads(run("info --json", store).stdout)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def table(folder, name):
    frame = pd.read_parquet(Path(folder, f"{name}.parquet"))
    return frame.set_index(frame.columns[0])


def progress(folder):
    return pd.read_csv(Path(folder, "progress.tsv"), sep="\t", float_precision="round_trip")


def bits(folder):
    """All of a run's results that do not depend on the clock."""
    history = progress(folder).drop(columns="seconds").to_numpy().tobytes()
    return [Path(folder, name).read_bytes() for name in TABLES] + [history]


def counts(cells=30, features=20, seed=0):
    """A small named matrix with no empty row or column."""
    rng = np.random.default_rng(seed)
    values = rng.poisson(rng.gamma(0.5, 1, (cells, 3)) @ rng.gamma(0.5, 2, (3, features)))
    values[np.arange(cells), np.arange(cells) % features] += 1
    values[np.arange(features) % cells, np.arange(features)] += 1
    barcodes = ["".join(rng.choice(list("ACGT"), 16)) + "-1" for _ in range(cells)]
    return pd.DataFrame(values, barcodes, [f"ENSG{j:011}" for j in range(features)])


def noisy_kinds():
    """Five kinds of cell with faint markers, beside four abundant genes that vary at random."""
    rng = np.random.default_rng(0)
    kinds = np.eye(5)[rng.integers(5, size=800)]
    rates = np.hstack([0.3 + 0.7 * np.kron(kinds, np.ones(40)), rng.gamma(2, 40, (800, 4))])
    genes = pd.DataFrame(index=[*(f"gene{j}" for j in range(200)), *(f"loud{j}" for j in range(4))])
    return ad.AnnData(sp.csr_matrix(rng.poisson(rates)), var=genes, obsm={"truth": kinds})


def write_10x(path, frame, names=None, kinds=None, types=("i4", "i8", "i8"), options=None, **replace):
    matrix = sp.csr_matrix(frame.to_numpy())
    parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, **replace}
    with h5py.File(path, "w") as file:
        group = file.create_group("matrix")
        for (name, values), kind in zip(parts.items(), types, strict=True):
            group.create_dataset(name, data=np.asarray(values).astype(kind), **(options or {}))
        group["shape"] = frame.shape[::-1]
        group["barcodes"] = [name.encode() for name in frame.index]
        group["features/id"] = np.array([name.encode() for name in frame.columns])
        group["features/name"] = list(frame.columns if names is None else names)
        group["features/feature_type"] = kinds or ["Gene Expression"] * frame.shape[1]
    return Path(path)


def write_mtx(prefix, matrix, cells, features, frame=None, transpose=True):
    frame = counts() if frame is None else frame
    Path(prefix + matrix).parent.mkdir(exist_ok=True, parents=True)
    with (gzip.open if matrix.endswith(".gz") else open)(prefix + matrix, "wb") as file:
        scipy.io.mmwrite(file, sp.coo_matrix(frame.T if transpose else frame), symmetry="general")
    frame[[]].to_csv(prefix + cells, header=False)
    frame.T[[]].assign(name="A1BG").to_csv(prefix + features, header=False, sep="\t")


def long_form(frame, names=("cell", "gene", "count")):
    entries = frame.stack().reset_index().set_axis(names, axis=1)
    return entries[entries[names[2]] > 0].sample(frac=1, random_state=1)


def unpack(data, at, bits_each):
    """A block of 128 numbers, as docs/formats.md describes it."""
    words = np.frombuffer(data, "<u4", 4 * bits_each, at).reshape(bits_each, 4)
    lanes = [int.from_bytes(words[:, lane].tobytes(), "little") for lane in range(4)]
    return [lanes[i % 4] >> (i // 4 * bits_each) & (2**bits_each - 1) for i in range(128)]


def read_store(store):
    """The counts of a store, decoded from its row chunks without the program."""
    manifest, data = Path(store, "manifest.bin").read_bytes(), Path(store, "rows.chunks").read_bytes()
    at = 12 + 32
    for _ in range(2):
        at += 8 + 8 * int.from_bytes(manifest[at : at + 8], "little")
    chunks = np.frombuffer(
        manifest, "u8,u8,u4,u4,u4,u4,u4,u4,u8", int.from_bytes(manifest[at : at + 8], "little"), at + 8
    )
    cells, features = table(store, "cells").index, table(store, "features").index
    dense = np.zeros((len(cells), len(features)))
    for at, _, _, first, lines, _, _, _, nonzeros in chunks.tolist():
        blocks = []
        for _ in range(-(-lines // 128) + 2 * -(-nonzeros // 128)):
            blocks.append((at + 1, data[at]))
            at += 1 + 16 * data[at]
        heads = -(-lines // 128)
        lengths = [n for block in blocks[:heads] for n in unpack(data, *block)][:lines]
        gaps = [n for block in blocks[heads::2] for n in unpack(data, *block)]
        values = [
            value
            for at, width in blocks[heads + 1 :: 2]
            for value in (
                np.frombuffer(data, f"<f{width // 8}", 128, at) if width >= 32 else np.add(unpack(data, at, width), 1)
            )
        ]
        for line, end in enumerate(np.cumsum(lengths)):
            span = slice(end - lengths[line], end)
            dense[first + line, np.cumsum(gaps[span], dtype=int)] = values[span]
    return pd.DataFrame(dense, list(cells), list(features))


def assert_converts(expected, *words):
    """Converting must give the `expected` names and counts. Returns the messages."""
    messages = run("convert", *words, "-o store --force").stderr
    found = read_store("store")
    assert (list(found.index), list(found.columns)) == (list(expected.index), list(expected.columns))
    assert np.array_equal(found.to_numpy(), expected.to_numpy())
    return messages


def poisson_loglik(x, rates):
    return np.where(x > 0, x * np.log(np.maximum(rates, 1e-300)), 0) - rates - gammaln(x + 1)


def flip(path, at=None):
    data = bytearray(Path(path).read_bytes())
    data[len(data) // 2 if at is None else at] ^= 4
    Path(path).write_bytes(data)

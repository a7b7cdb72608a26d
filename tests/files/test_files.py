"""Certificate files."""

import json
import os
from pathlib import Path

import cases
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.files import _json

VERSION_1 = Path(__file__).parents[1] / "data" / "certificate_v1.json"


def test_a_version_1_file_opens_whole():
    certificate = ppdq.load_certificate(VERSION_1, exact=True)
    assert certificate.A == ppdq.PolynomialMatrix(cases.SPRING)
    assert certificate.region == ppdq.half_plane(-0.1) & ppdq.disk(-1, 5) & ppdq.sector(0.05)
    assert (certificate.interval, certificate.rate, certificate.discrete) == ((0, 10), 0.5, False)
    assert (certificate.parameter, certificate.method) == ("k", "lmi")
    stored = json.loads(VERSION_1.read_text())["proof"]["P"]["coefficients"]
    assert certificate.P.coefficients.tolist() == stored


@pytest.mark.parametrize(
    ("A", "dt", "interval", "rate"),
    [(cases.BICYCLE, 0, (4.3, 6.02), 0), (cases.SEGMENT, 1, (0.2, 0.3), np.inf)],
)
def test_round_trip_is_bit_exact(tmp_path, A, dt, interval, rate):
    system = ppdq.pdss(A, dt=dt, parameter="α")
    certificate = system.lyapunov_certificate(interval, rate=rate)
    certificate.save(tmp_path / "proof.json")
    loaded = ppdq.load_certificate(str(tmp_path / "proof.json"))
    assert loaded == certificate
    assert loaded.P.coefficients.tobytes() == certificate.P.coefficients.tobytes()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_windows_text_changes_nothing(tmp_path, encoding):
    path = tmp_path / "proof.json"
    path.write_bytes(VERSION_1.read_text().replace("\n", "\r\n").encode(encoding))
    assert ppdq.load_certificate(path) == ppdq.load_certificate(VERSION_1)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text.replace('"interval": [0.0', '"interval": [-3.0'), "does not prove"),
        (lambda text: text.replace('"rate": 0.5', '"rate": 500'), "does not prove"),
        (lambda text: text.replace('"rate": 0.5', '"rate": "inf"'), "does not prove"),
        (lambda text: text.replace('"rate": 0.5', '"rate": -0.5'), "rate"),
        (lambda text: text.replace('"rate": 0.5', '"rate": NaN'), "rate"),
        (lambda text: text.replace('"rate": 0.5', '"rate": 500, "rate": 0.5'), "twice"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "newer"),
        (lambda text: text.replace('"proof"', '"prof"'), 'lacks the field "proof"'),
        (lambda text: text.replace("half_plane", "oval"), "unknown type"),
        (lambda text: text.replace("[-2.0, -1.0]", "[-2.0]"), "different shapes"),
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "empty"),
        (lambda text: "[1, 2]", "not a certificate"),
        (lambda text: "[" * 100_000, "nested"),
    ],
)
def test_damage_is_named(tmp_path, damage, cause):
    path = tmp_path / "proof.json"
    path.write_text(damage(VERSION_1.read_text()))
    with pytest.raises(ppdq.CertificateFileError, match=cause):
        ppdq.load_certificate(path)


def test_size_limits(tmp_path, monkeypatch):
    document = json.loads(VERSION_1.read_text())
    document["proof"]["P"]["coefficients"] *= 2000
    (tmp_path / "high.json").write_text(json.dumps(document))
    with pytest.raises(ppdq.CertificateFileError, match=r"degree.*limit"):
        ppdq.load_certificate(tmp_path / "high.json")
    monkeypatch.setattr(_json, "MAX_FILE_BYTES", 100)
    with pytest.raises(ppdq.CertificateFileError, match="size limit"):
        ppdq.load_certificate(VERSION_1)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "proof.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ppdq.load_certificate(VERSION_1).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]

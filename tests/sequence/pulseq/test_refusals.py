import hashlib
import tracemalloc

import pytest

import pdgx
from tests.sequence.files import BLOCK_PULSE, SMALL, assert_same, every_feature, pulseq, read


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 50 0 0 0 0 0 5", "3 50 0 0 0 0 5", "7 columns where the file's version has 8"),
        ("3 50 0 0 0 0 0 5", "3 -50 0 0 0 0 0 5", "duration in .BLOCKS. is -50"),
        ("3 50 0 0 0 0 0 5", "2 50 0 0 0 0 0 5", "ID 2 is defined twice"),
        ("3 50 0 0 0 0 0 5", "3 50 9 0 0 0 0 5", "rf refers to ID 9"),
        ("5 20 0 0 5 0 2 6", "5 19 0 0 5 0 2 6", "block 5 lasts 0.19 ms but its y gradient ends at 0.2 ms"),
        ("5 20 0 0 5 0 2 6", "5 15 0 0 0 0 2 6", "its readout ends at 0.16 ms"),
        ("1 1e4 20 100 20 0", "1 NaN 20 100 20 0", "amplitude is 'NaN'"),
        ("1 1e4 20 100 20 0", "1 1,5 20 100 20 0", "amplitude is '1,5', which is not a number"),
        ("1 1e4 20 100 20 0", "1 1e4 20 -100 20 0", "flat in .TRAP. is -100"),
        ("3 2000 0 0 6 0 10", "1 2000 0 0 6 0 10", "different from every ID in .TRAP."),
        ("3 2000 0 0 6 0 10", "3 2000 0 0 66 0 10", "shape 66, which is not in"),
        ("4 3000 0 0 7 -1 0", "4 3000 0 0 6 -1 0", "odd number of samples"),
        ("2 900 4 5 0 5 0 -3 0.1 0 0 r", "2 900 4 2 0 5 0 -3 0.1 0 0 r", "2 samples, where 10 are needed"),
        ("2 900 4 5 0 5 0 -3 0.1 0 0 r", "2 900 4 5 0 5 0 -3 0.1 0 0 x", "use is 'x'"),
        ("2 8 20000 0 1 0 0 0 0", "2 8 0 0 1 0 0 0 0", "dwell in .ADC. is 0"),
        ("2 8 20000 0 1 0 0 0 0", "2 8.5 20000 0 1 0 0 0 0", "whole number"),
        ("num_samples 4", "num_samples 5", "claims 5 samples but holds"),
        ("100", "inf", "a shape sample is 'inf'"),
        ("1 0.9 0.1 0.2 0.3", "1 0 0 0 0", "no rotation"),
        ("1 1 0.9 0.3", "1 2 0.9 0.3", "2 channels has 2 numbers"),
        ("1 0 -100 2 TE", "1 0 -100 0 TE", "factor of 0"),
        ("6 3 1 0", "6 3 1 6", "loops"),
        ("6 3 1 0", "6 3 2 0", "not in extension LABELINC"),
        ("6 3 1 0", "6 9 1 0", "type in .EXTENSIONS. is 9"),
        ("GradientRasterTime 1e-05", "GradientRasterTime 10", "give it in seconds"),
    ],
)
def test_a_fault_is_refused_with_its_line(tmp_path, old, new, message):
    lines = every_feature().split("\n")
    index = lines.index(old)
    lines[index] = new
    with pytest.raises(pdgx.PdgxError, match=rf"test\.seq, line {index + 1}: .*{message}"):
        read(tmp_path, "\n".join(lines))


def test_an_event_longer_than_its_block():
    with pytest.raises(pdgx.PdgxError, match=r"line 13: block 1 lasts 0\.05 ms but its RF pulse ends at 0\.1 ms"):
        pdgx.read_sequence(SMALL / "event_overruns_block.seq")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "empty"),
        (b"a shopping list\n", "neither Pulseq text nor gammaSTAR JSON"),
        (b"\x01pulseq\x02" + bytes(40), "binary Pulseq.*write it as text"),
        (b"\x1f\x8b\x08\x00", "gzip archive"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
        (b"[BLOCKS]\n1 0 0 0 0 0 0\n", "no .VERSION."),
        (pulseq(6, blocks="1 1 0 0 0 0 0 0"), "Pulseq 1.6, and pdgx reads 1.2 to 1.5"),
        (pulseq(), "no blocks"),
        (every_feature() * 2, "appears a second time"),
    ],
    ids=range(9),
)
def test_other_files_are_named(tmp_path, content, message):
    with pytest.raises(pdgx.PdgxError, match=message):
        read(tmp_path, content)


def repeated(row, count):
    return ";".join(f"{number} {row}" for number in range(1, count + 1))


def long_ramp(count):
    return count, [1 / count, 1 / count, count - 2]


@pytest.mark.parametrize(
    "text",
    [
        pulseq(blocks="1 1e9 0 0 0 0 1 0", adc="1 4000000000 100 0 0 0 0 0 0"),
        pulseq(blocks=repeated("1e6 0 0 0 0 1 0", 400), adc="1 9000000 100 0 0 0 0 0 0"),
        pulseq(blocks="1 1e9 1 0 0 0 0 0", rf="1 1 1 1 0 0 0 0 0 0 0 e", shapes={1: long_ramp(4 * 10**9)}),
        pulseq(blocks="1 1e9 1 0 0 0 0 0", rf="1 1 1 2 3 0 0 0 0 0 0 e", shapes=BLOCK_PULSE | {1: [0, 1], 3: [0, 4e9]}),
        pulseq(blocks=repeated("1e5 0 1 0 0 0 0", 4000), gradients="1 1 0 1 1 0 0", shapes={1: long_ramp(10**5)}),
        pulseq(blocks="1 1e6 0 1 0 0 0 0", gradients=repeated("1 0 1 1 0 0", 4000), shapes={1: long_ramp(10**6)}),
        pulseq(blocks="1 1e14 0 0 0 0 0 0"),
    ],
    ids=["readout", "readouts", "shape", "time shape", "corners", "gradients", "duration"],
)
def test_small_files_with_huge_claims_are_refused_in_little_memory(tmp_path, text):
    tracemalloc.start()
    try:
        with pytest.raises(pdgx.PdgxError, match="limit"):
            read(tmp_path, text)
        assert tracemalloc.get_traced_memory()[1] < 7e8
    finally:
        tracemalloc.stop()


def signed(text, kind="md5", newline=""):
    digest = hashlib.new(kind, (text + newline).encode()).hexdigest()
    return f"{text}\n[SIGNATURE]\n# The hash is of all before [SIGNATURE]\nType {kind}\nHash {digest}\n"


@pytest.mark.parametrize(
    "content",
    [
        signed(every_feature()),
        signed(every_feature(), "sha256"),
        signed(every_feature(), newline="\n"),
        signed(every_feature()).replace("\n", "\r\n"),
        signed(every_feature().replace("\n", "\r\n")),
        signed(every_feature()).encode("utf-16"),
    ],
    ids=["md5", "sha256", "JEMRIS", "converted to CRLF", "signed as CRLF", "UTF-16"],
)
def test_a_good_signature_is_quiet(tmp_path, content):
    assert_same(read(tmp_path, content), read(tmp_path, every_feature()))


def test_a_bad_signature_warns(tmp_path):
    with pytest.warns(pdgx.PdgxWarning, match="signature does not match"):
        assert read(tmp_path, signed(every_feature()).replace("1 2500", "1 1250")).pulses.amplitude[0] == 1250


def test_missing_rasters_and_unknown_sections_warn(tmp_path):
    with pytest.warns(pdgx.PdgxWarning, match="assumes BlockDurationRaster 1e-05"):
        read(tmp_path, every_feature().replace("BlockDurationRaster", "Other"))
    with pytest.warns(pdgx.PdgxWarning, match="unknown section .MOTION."):
        read(tmp_path, every_feature() + "[MOTION]\n1 2\n")

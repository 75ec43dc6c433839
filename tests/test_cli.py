import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import pdgx
from pdgx import sequences
from pdgx.cli import main
from pdgx.options import Options

FID = """[VERSION]
major 1
minor 5
revision 0
[DEFINITIONS]
AdcRasterTime 1e-07
BlockDurationRaster 1e-05
GradientRasterTime 1e-05
RadiofrequencyRasterTime 1e-06
[BLOCKS]
1 10 1 0 0 0 0 0
2 100 0 0 0 0 0 1
3 10 0 0 0 0 1 0
[RF]
1 2500 1 2 3 50 0 0 0 0 0 e
[ADC]
1 4 10000 0 0 0 0 0 0
[EXTENSIONS]
1 1 1 0
extension DELAYS 1
1 0 0 1 TE
[SHAPES]
shape_id 1
num_samples 2
1
1
shape_id 2
num_samples 2
0
0
shape_id 3
num_samples 2
0
100
"""
QUICK = "--phantom dot.npz --backend numpy"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sequences.flash(matrix=8, path="gre.seq")
    (tmp_path / "fid.seq").write_text(FID)
    np.savez("dot.npz", positions=[[0.064, 0.032, 0.0]], voxel_size=(1e-3,) * 3)
    return tmp_path


@pytest.fixture
def run(capsys):
    def call(line):
        status = main(line.split())
        captured = capsys.readouterr()
        return status, captured.out, captured.err

    return call


def test_simulate_writes_every_format(run, folder):
    names = ["a.npz", "a.mrd", "a.H5", "a.png", "a.nii.gz"]
    status, out, err = run(f"simulate gre.seq {QUICK} -o " + " -o ".join(names))
    assert (status, err) == (0, "")
    assert out.splitlines() == [f"wrote {folder / name}" for name in names]
    expected = pdgx.simulate("gre.seq", "dot.npz", backend="numpy")
    np.testing.assert_array_equal(pdgx.load_result("a.npz").signal, expected.signal)
    with Image.open("a.png") as picture:
        assert np.unravel_index(np.asarray(picture)[::64, ::64].argmax(), (8, 8)) == (2, 6)


def test_default_outputs(run):
    assert run(f"simulate gre.seq {QUICK} -q") == (0, "", "")
    assert {"gre_pdgx.npz", "gre_pdgx.png"} < set(os.listdir())


def test_flags_reach_the_simulation(run):
    flags = "--rf-model hard --tolerance 1e-2 --no-rf-relaxation --field-strength 1.5 --noise 0.1 --seed 4"
    assert run(f"simulate fid.seq {QUICK} {flags} --coils 3 --soft-delay TE=0.02 -o a.npz")[0] == 0
    result = pdgx.load_result("a.npz")
    options = result.report.options
    assert (options.rf_model, options.tolerance, options.rf_relaxation) == ("hard", 1e-2, False)
    assert (options.field_strength, options.noise, options.seed) == (1.5, 0.1, 4)
    assert result.signal.shape == (4, 3)
    assert result.times[0] == pytest.approx(0.020105)


def test_every_option_has_a_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", "--help"])
    text = capsys.readouterr().out
    assert all(f"--{name.replace('_', '-')}" in text for name in [*Options.model_fields, "rf_reference", "fm_sign"])


def test_no_image_loses_no_other_output(run):
    status, out, err = run(f"simulate fid.seq {QUICK} -o a.png -o a.npz -o a.nii -o a.mrd")
    assert (status, out.count("wrote"), err.count("\n")) == (2, 2, 1)
    assert "a.png, a.nii not written" in err
    assert sorted(name for name in os.listdir() if name.startswith(("a.", "."))) == ["a.mrd", "a.npz"]


@pytest.mark.filterwarnings("default::pdgx.errors.PdgxWarning")
def test_no_image_is_only_a_warning_when_none_was_asked_for(run):
    status, out, err = run(f"simulate fid.seq {QUICK}")
    assert (status, out.count("wrote"), err.count("\n")) == (0, 1, 1)
    assert err.startswith("pdgx: warning: fid has no spatial encoding")


@pytest.mark.filterwarnings("default::pdgx.errors.PdgxWarning")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "give a command"),
        ("run", "invalid choice"),
        ("simulate", "SEQ"),
        ("simulate absent.seq", "absent.seq"),
        ("simulate dot.npz", "dot.npz"),
        ("simulate . -o a.npz", "folder"),
        ("simulate signed.seq --phantom absent", "absent"),
        ("simulate gre.seq -o a.jpg", "suffix"),
        ("simulate gre.seq -o a.npz -o absent/a.png", "no folder absent"),
        ("simulate gre.seq --phantom dot.npz -o ./dot.npz", "overwrite"),
        ("simulate gre.seq --phantom maps.json -o density.nii.gz", "overwrite"),
        ("simulate fid.seq -o a.png", "no spatial encoding"),
        ("simulate gre.seq --tolerance 2", "tolerance"),
        ("simulate gre.seq --tolerance nan", "tolerance"),
        ("simulate gre.seq --tol 0.1", "unrecognized"),
        ("simulate gre.seq --rf-model soft", "invalid choice"),
        ("simulate gre.seq --tap-energy 0.1", "taps"),
        ("simulate gre.seq --coils 0", "--coils"),
        ("simulate gre.seq --fm-sign -1", "gammaSTAR"),
        ("simulate fid.seq --soft-delay TE", "NAME=SECONDS"),
        ("simulate fid.seq --soft-delay TE=1 --soft-delay TE=2", "two values"),
        ("simulate fid.seq --soft-delay TR=1", "TR"),
        ("demo -o a.txt", "suffix"),
        ("info absent.npz", "absent.npz"),
        ("info a.mrd", "does not read"),
    ],
)
def test_bad_input_is_one_line_before_any_simulation(run, folder, monkeypatch, line, message):
    (folder / "signed.seq").write_text(FID + "\n[SIGNATURE]\nType md5\nHash 00\n")
    (folder / "maps.json").write_text('{"tissues": {"a": {"density": "density.nii.gz[0]"}}}')
    (folder / "density.nii.gz").touch()
    monkeypatch.setattr(pdgx, "simulate", None, raising=False)
    before = sorted(os.listdir())
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("pdgx: error: ")
    assert message in err
    assert sorted(os.listdir()) == before


def test_an_interruption_is_one_line(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(pdgx, "simulate", interrupt, raising=False)
    assert run(f"simulate gre.seq {QUICK}") == (130, "", "pdgx: error: interrupted.\n")


def test_demo_draws_the_head(run, folder):
    assert run("demo")[:2] == (0, f"wrote {folder / 'pdgx_demo.png'}\n")
    with Image.open("pdgx_demo.png") as picture:
        image = np.asarray(picture)[::-4, ::4].T
    phantom, density = pdgx.head_phantom(), np.zeros((128, 128))
    np.add.at(density, tuple(np.rint(phantom.positions[:, :2].T / 2e-3).astype(int) + 64), phantom.pd)
    views = (image, image[::-1], image[:, ::-1], image.T)
    scores = [np.corrcoef(view.ravel(), density.ravel())[0, 1] for view in views]
    assert scores[0] == max(scores) > 0.7


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("gre.seq", ["0.08 s", "64 samples", "8 x 8, Cartesian, FOV 256 x 256 x 5 mm", "LIN 0 to 7"]),
        ("fid.seq --soft-delay TE=0.5", ["0.5002 s", "no spatial encoding"]),
        ("dot.npz", ["1 x 1 x 1 mm", "64 mm"]),
        ("head", ["2 x 2 x 10 mm", "ppm"]),
        ("", [pdgx.__version__, "numpy", "works", "cupy"]),
    ],
)
def test_info(run, name, words):
    status, out, err = run(f"info {name}")
    assert (status, err) == (0, "")
    assert [word for word in words if word not in out] == []


def test_info_on_a_result(run):
    run(f"simulate gre.seq {QUICK} --rf-model local -o a.npz")
    out = run("info a.npz")[1]
    assert "rf_model=local" in out
    assert "samples 64, coils 1" in out


@pytest.mark.parametrize(
    ("name", "word"), [("gammastar/se_epi_raw.json", "readouts"), ("phantoms/bifti_demo/shapes.json", "voxels")]
)
def test_info_tells_the_two_kinds_of_json_apart(capsys, shared, name, word):
    assert main(["info", str(shared / "samples" / name)]) == 0
    assert word in capsys.readouterr().out


def test_version():
    done = subprocess.run([sys.executable, "-m", "pdgx", "--version"], capture_output=True, text=True, check=True)
    assert done.stdout == f"pdgx {pdgx.__version__}\n"


def test_plain_outputs_import_nothing_heavy():
    code = f"""
import sys, pdgx.cli
assert pdgx.cli.main("simulate gre.seq {QUICK} -q -o a.npz -o a.png".split()) == 0
heavy = "scipy.signal scipy.ndimage scipy.spatial scipy.io matplotlib h5py finufft nibabel ismrmrd torch"
print(*set(heavy.split()) & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"

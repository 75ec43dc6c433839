"""The scripts of docs/experiments at their small size, held to what docs/validation.md concludes."""

import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import pdgx

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAPER = "taps, paper's settings"


@pytest.fixture(scope="module")
def run_all():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(DOCS / "experiments")
        yield importlib.import_module("run_all")
    for script in (DOCS / "experiments").glob("*.py"):
        sys.modules.pop(script.stem, None)


def test_every_experiment_supports_its_page(run_all, tmp_path):
    findings = run_all.main(*(script.run for script in run_all.SCRIPTS), argv=["--small", "--out", str(tmp_path)])
    tables = {name: finding.rows for name, finding in findings.items() if hasattr(finding, "rows")}

    page, figures = (DOCS / "validation.md").read_text(encoding="utf-8"), set(findings) - set(tables)
    assert set(re.findall(r"<!-- (\w+) -->\n\n\|", page)) == set(tables)
    assert set(re.findall(r"\(figures/(\w+)\.png\)", page)) == figures - {"head"}
    for name in figures:
        assert (DOCS / "figures" / f"{name}.png").is_file()
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert np.ptp(np.asarray(picture.convert("L"))) > 100

    assert tables["slice_profile_errors"]["white matter, default"]["Error of |Mxy|"] < 1e-2
    assert tables["slice_profile_errors"][f"white matter, {PAPER}"]["States"] == 300
    assert tables["taps_counts"]["hard"]["Retained taps"] == 1 < tables["taps_counts"]["selective"]["Retained taps"]
    for repeat in ("first", "third"):
        hard, taps, default = (tables["flash_errors"][f"{repeat}, {m}"]["NRMSE"] for m in ("hard", PAPER, "default"))
        assert max(taps, 1e-2) < hard
        assert default < 1e-3
    assert tables["slice_collapse_similarity"]["32"]["SSIM"] >= 0.995
    for name, row in tables["order_errors"].items():
        assert row["all orders"] < row["|n| ≤ 1"] < row["hard"] / 3, name
        assert row["default"] < 1e-3, name
        assert tables["order_convergence"][name]["With twice as many"] < 1e-6, name

    left = tables["fat_saturation_left"]
    assert left["default"] == pytest.approx(left["isochromats"], abs=2e-3)
    assert left["default"]["Water left"] == pytest.approx(1, abs=0.02)
    assert max(left["default"]["Fat left"], left["hard"]["Water left"]) < 0.25

    cases = tables["third_dimension"]
    assert cases["slice at +2 mm, hard"]["Change of the image"] < 1e-3
    for case in ("slice at -2 mm, default", "slice at +2 mm, default", "EPI, 3D against 2D B0"):
        assert cases[case]["Change of the image"] > 1e-2
    assert np.nanmax([row["Error against isochromats"] for row in cases.values()]) < 1e-3
    assert {"hard", "local", PAPER, "default"} < set(tables["runtime_seconds"])


def test_a_named_phantom_is_used_as_a_layer_and_as_a_volume(run_all, tmp_path):
    plate = pdgx.Phantom.from_maps(np.ones((8, 4)), voxel_size=(16e-3, 16e-3, 3e-3)).transform(shift=(0, 0, 0.05))
    plate.save(tmp_path / "plate.npz")
    setup = sys.modules["common"].Setup(small=True, phantom=str(tmp_path / "plate.npz"))
    assert (len(setup.layer()), len(setup.volume())) == (32, 8 * 32)
    assert not setup.layer().positions[:, 2].any()
    assert np.ptp(setup.miniature().positions[:, 0]) == pytest.approx(3 * 16e-3)  # four voxels where there were eight


def test_publishing_replaces_only_the_table(run_all, tmp_path, monkeypatch):
    common = sys.modules["common"]
    monkeypatch.setattr(common, "DOCS", tmp_path)
    (tmp_path / "validation.md").write_text("Before\n<!-- one -->\n\n| old |\n|---|\n\nAfter\n\n| other |\n")
    table = common.Table("|n|", {"Error": ".0e"}, {"row": {"Error": 1e-3}})
    common.main(lambda _: {"one": table}, argv=["--publish"])
    expected = "Before\n<!-- one -->\n\n| \\|n\\| | Error |\n| --- | --: |\n| row | 1e-3 |\n\nAfter\n\n| other |\n"
    assert (tmp_path / "validation.md").read_text() == expected

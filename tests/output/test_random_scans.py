"""Whatever the sequence, the output side gives finite images and valid files, or a PdgxError."""

import warnings

import numpy as np
import pytest

import pdgx
from tests.output.scans import Script, ideal


def random_scan(rng):
    script = Script()
    axes = rng.random(3) < 0.7
    count, scale = rng.choice([1, 2, 3, 9]), rng.choice([0.05, 4, 4, 30])
    draw = (lambda size: rng.integers(-2, 3, size)) if rng.random() < 0.5 else (lambda size: rng.normal(size=size))
    heading, style = draw(3), rng.integers(4)
    for _ in range(rng.integers(1, 9)):
        for _ in range(rng.integers(3)):
            select = 400 * draw(3) if rng.random() < 0.1 else (0, 0, rng.choice([0, 800]))
            script.pulse(rng.choice([10, 90, 180]), use=rng.choice(list("uuuueris")), select=select)
        samples = rng.integers(1, 6) if rng.random() < 0.1 else count
        moves = [
            np.tile(heading, (samples, 1)),
            np.tile(draw(3), (samples, 1)),
            draw((samples, 3)),
            np.zeros((samples, 3)),
        ]
        labels = {name: rng.integers(3) for name in ("LIN", "PAR", "SLC", "NAV", "REF", "OFF") if rng.random() < 0.05}
        script.read(scale * axes * (draw(3) + np.cumsum(moves[style], axis=0)), **labels)
    return script.sequence(rng.choice([0.01, 0.25], 3) if rng.random() < 0.5 else None)


@pytest.mark.parametrize("seed", range(60))
def test_random_scans(seed, tmp_path):
    result = ideal(random_scan(np.random.default_rng(seed)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdgx.PdgxWarning)
        result.save(tmp_path / "a.mrd")
        try:
            image, affine = result.image(), result.affine()
            result.save(tmp_path / "a.png")
            result.save(tmp_path / "a.nii")
        except pdgx.PdgxError as error:
            assert "\n" not in str(error)
        else:
            assert np.isfinite(image).all()
            assert np.all(np.abs(np.linalg.det(affine)) > 0)

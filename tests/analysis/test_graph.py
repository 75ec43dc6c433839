import numpy as np
import pytest

import pdgx
from pdgx import analysis, sequences
from tests.physics.scenes import Script, voxel


def test_spin_echo_has_one_path():
    script = Script("echo")
    script.kick(90)
    script.dephase(2000.0)
    script.kick(120)
    script.dephase(2000.0)
    script.sample()
    graph = analysis.state_graph(script.sequence(), voxel(t1=np.inf, t2=np.inf), rf_model="hard")
    (echo,) = np.flatnonzero(graph.emitted)
    (edge,) = np.flatnonzero(graph.edges[:, 1] == echo)
    parent = graph.edges[edge, 0]
    assert graph.mirrored[edge]
    assert graph.transverse[[parent, echo]].all()
    assert graph.pulse[[parent, echo]].tolist() == [0, 1]
    assert graph.k[echo] == pytest.approx([-2000, 0, 0])
    assert graph.magnitude[[parent, echo]] == pytest.approx([1, 0.75], abs=1e-4)
    assert graph.emitted[[parent, echo]] == pytest.approx([0, 1], abs=1e-4)
    assert graph.latent[[parent, echo]] == pytest.approx([1, 1], abs=1e-4)


def test_orders_emit_as_the_voxel_sees_them():
    """With a period of twice the voxel, order n is seen as sinc(n / 2)."""
    sequence, one = sequences.flash(matrix=6), voxel(voxel_size=(1e-3, 1e-3, 5e-3))
    graph = analysis.state_graph(sequence, one, rf_model="taps", slice_padding=2.5e-3, tolerance=1e-2)
    orders = analysis.order_map(sequence, one, slice_padding=2.5e-3, tolerance=1e-2)
    first = (graph.pulse == 0) & graph.transverse
    strength = {order: graph.magnitude[first & (graph.order == order)].sum() for order in (0, 1)}
    emitted = dict(zip(orders.orders, orders.emitted[0], strict=True))
    assert emitted[1] / emitted[0] == pytest.approx(np.sinc(0.5) * strength[1] / strength[0], rel=1e-3)
    assert emitted[2] < 1e-4 * emitted[0]
    assert orders.latent.shape == (6, len(orders.orders))
    assert (orders.latent >= 0.999 * orders.emitted).all()


def test_refusals():
    silent = Script("silent")
    silent.kick(90)
    with pytest.raises(pdgx.PdgxError, match="ADC samples"):
        analysis.state_graph(silent.sequence(), voxel())
    with pytest.raises(pdgx.PdgxError, match="only for rf_model='taps'"):
        analysis.order_map(sequences.flash(matrix=6), voxel(), rf_model="hard")

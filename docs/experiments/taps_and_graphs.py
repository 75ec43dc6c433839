"""Experiment 2: tap spectra and graphs of FLASH with a hard and with a selective pulse, and its slice orders."""

import numpy as np
from common import PAPER, Findings, Setup, Table, limits_allowed, main
from matplotlib.figure import Figure

from pdgx import analysis, sequences


def run(setup: Setup) -> Findings:
    phantom, figure = setup.layer(), Figure(figsize=(8.5, 5.4), layout="constrained")
    formats = {"Retained taps": "d", "Energy at Δ ≠ 0": ".2%", "States after one pulse": "d", "After two": "d"}
    table, panels = Table("Pulse", formats), figure.subfigures(2, 2, width_ratios=[1, 1.2])
    for (left, right), name in zip(panels, ("hard", "selective"), strict=True):
        sequence = sequences.flash(matrix=setup.matrix, hard_pulses=name == "hard")
        with limits_allowed():
            taps = analysis.tap_spectrum(sequence, phantom, **PAPER)
            graph = analysis.state_graph(sequence, phantom, **PAPER)
        taps.plot(left).suptitle(f"Taps, {name} pulse")
        graph.plot(right, axis="kz", pulses=(0, 2)).suptitle(f"Graph, {name} pulse")
        states = [np.count_nonzero(graph.pulse == pulse) for pulse in (0, 1)]
        table.add(name, taps.retained.sum(), taps.energy[taps.shifts != 0].sum(), *states)
    with limits_allowed():
        orders = analysis.order_map(sequence, phantom, **PAPER)
    return {"taps_and_graphs": figure, "taps_counts": table, "order_map": orders.plot()}


if __name__ == "__main__":
    main(run)

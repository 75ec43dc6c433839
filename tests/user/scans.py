"""Scans written with pypulseq as its users write them, dead times included."""

import math

import pypulseq as pp

SYSTEM = pp.Opts(rf_dead_time=100e-6, rf_ringdown_time=30e-6, adc_dead_time=10e-6)
PULSE = {"system": SYSTEM, "delay": 100e-6}
FOV, LINES = 0.22, 6


def build(blocks):
    sequence = pp.Sequence(SYSTEM)
    for events in blocks:
        sequence.add_block(*events)
    return sequence


def trapezoid(axis, area):
    return pp.make_trapezoid(axis, area=area, system=SYSTEM)


def hard(flip, duration=5e-4, phase=0.0):
    return pp.make_block_pulse(math.radians(flip), duration=duration, phase_offset=phase, use="excitation", **PULSE)


def sinc(flip, thickness=5e-3, duration=2e-3, **more):
    """The pulse, its gradient and the rephaser."""
    more |= {"duration": duration, "slice_thickness": thickness, "apodization": 0.5, "return_gz": True}
    return pp.make_sinc_pulse(math.radians(flip), use="excitation", **more, **PULSE)


def receiver(count, dwell):
    return pp.make_adc(count, dwell=dwell, delay=10e-6, system=SYSTEM)


def lines(excitation=None):
    *pulses, (rephaser,) = excitation or [sinc(15)[:2], sinc(15)[2:]]
    read = pp.make_trapezoid("x", flat_area=8 / FOV, flat_time=1.6e-3, system=SYSTEM)
    adc = pp.make_adc(8, duration=read.flat_time, delay=read.rise_time, system=SYSTEM)
    for line in range(LINES):
        area = (line - LINES / 2 + 0.5) / FOV
        yield from pulses
        yield rephaser, trapezoid("x", -read.area / 2), trapezoid("y", area)
        yield read, adc, pp.make_label("LIN", "SET", line)
        yield trapezoid("y", -area), trapezoid("z", 800), pp.make_delay(4e-3)


def wurst_inversion():
    yield (pp.make_adiabatic_pulse("wurst", duration=10.24e-3, dwell=1e-5, use="inversion", **PULSE),)
    yield trapezoid("z", 1500), pp.make_delay(0.3)
    yield from lines()


def spin_lock():
    yield (hard(90),)
    yield (hard(7200, 0.04, math.pi / 2),)
    yield (hard(90, phase=math.pi),)
    yield (trapezoid("z", 1000),)
    yield from lines()


def off_resonant_saturation():
    pulse = pp.make_gauss_pulse(5 * math.pi, duration=0.02, freq_offset=300, use="saturation", **PULSE)
    yield from [(pulse,), (pp.make_delay(5e-3),)] * 3
    yield from lines()


def tagging():
    yield from [(hard(45),), (trapezoid("x", 125),), (hard(45),), (trapezoid("z", 1000),)]
    yield from lines()


def binomial_water_excitation():
    (outer, gradient, rephaser), (middle, *_) = (sinc(flip, 8e-3, 8e-4) for flip in (5, 10))
    yield from lines([(outer, gradient), (middle, pp.scale_grad(gradient, -1)), (outer, gradient), (rephaser,)])


def half_pulses_with_ramp_sampling():
    pulse, gradient, _ = sinc(10, duration=1e-3, time_bw_product=2, center_pos=1)
    spoke = pp.make_trapezoid("x", area=150, duration=1.5e-3, system=SYSTEM)
    for angle in (0.3, 2.1):
        for sign in (1, -1):
            yield pulse, pp.scale_grad(gradient, sign)
            yield (trapezoid("z", -sign * gradient.amplitude * gradient.fall_time / 2),)
            yield pp.rotate(spoke, receiver(32, 4e-5), angle=angle, axis="z")
            yield trapezoid("x", 300), pp.make_delay(5e-3)


def double_echo_steady_state():
    for _ in range(12):
        yield from [(hard(30),), (receiver(4, 1e-4),), (trapezoid("x", 1500),), (receiver(4, 1e-4),)]

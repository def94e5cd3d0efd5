"""Numbers on the wire, against pymodbus's conversions and VILLASnode's own structure."""

import ctypes
import math
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient as Pymodbus

from aggbench.formats.signals import CODES, Sample, Signal, WireError, read_datagram, write_sample

SIGNALS = st.builds(
    Signal,
    type=st.sampled_from(sorted(CODES)),
    scale=st.sampled_from([1e-6, 0.001, 0.1, 1.0, 7.0, 1000.0]),
    sign=st.sampled_from([1, -1]),
    word_order=st.sampled_from(["big", "little"]),
)


class VillasHeader(ctypes.BigEndianStructure):
    """The fields of `struct Message` in VILLASnode's msg_format.hpp."""

    _fields_ = (
        ("version", ctypes.c_uint8, 4),
        ("type", ctypes.c_uint8, 2),
        ("reserved", ctypes.c_uint8, 2),
        ("source_index", ctypes.c_uint8),
        ("length", ctypes.c_uint16),
        ("sequence", ctypes.c_uint32),
        ("sec", ctypes.c_uint32),
        ("nsec", ctypes.c_uint32),
    )


def villas(sequence, *values, type=0, version=2):
    header = VillasHeader(version, type, 0, 0, len(values), sequence, 1_700_000_000, 250_000_000)
    return bytes(header) + struct.pack(f">{len(values)}f", *values)


@settings(max_examples=300)
@given(SIGNALS, st.lists(st.integers(0, 0xFFFF), min_size=4, max_size=4))
def test_any_registers_read_as_pymodbus_reads_them_or_are_refused(signal, words):
    registers = words[: signal.size]
    raw = Pymodbus.convert_from_registers(registers[:], Pymodbus.DATATYPE[signal.type.upper()], signal.word_order)
    if math.isfinite(expected := raw * signal.scale * signal.sign):
        assert signal.from_registers(registers) == expected
    else:
        with pytest.raises(WireError):
            signal.from_registers(registers)


@settings(max_examples=500)
@given(SIGNALS, st.floats(), st.floats(-1e4, 1e4), st.floats(0, 1e4))
def test_no_set_point_is_encoded_outside_its_limits_and_nan_never(signal, value, low, width):
    try:
        registers = signal.to_registers(value, low, low + width)
    except WireError:
        return
    raw = Pymodbus.convert_from_registers(registers, Pymodbus.DATATYPE[signal.type.upper()], signal.word_order)
    sent, slack = raw * signal.scale * signal.sign, 1e-11 * (abs(low) + width)
    assert not math.isnan(value) and low - slack <= sent <= low + width + slack
    assert sent == pytest.approx(min(max(value, low), low + width), abs=signal.scale, rel=1e-6)


def test_rounding_goes_inwards_at_a_limit():
    assert Signal("int16").to_registers(99, 0, 2.6) == [2] and Signal("int16", 0.1, -1).to_registers(2.6) == [0xFFE6]


def test_several_villas_samples_share_a_datagram_and_control_messages_are_skipped():
    samples = read_datagram("villas", villas(0, type=1) + villas(7, 1.5, -2) + villas(8, 3))
    assert [(s.sequence, s.time_s, len(s.values)) for s in samples] == [
        (7, 1_700_000_000.25, 8),
        (8, 1_700_000_000.25, 4),
    ]
    assert Signal(index=1).from_values(samples[0].values) == -2


def test_we_write_what_villasnode_reads():
    assert write_sample("villas", struct.pack(">2f", 1.5, -2), 2**32 + 7, 1_700_000_000_250_000_000) == villas(
        7, 1.5, -2
    )


def test_gtnet_is_bare_big_endian_values():
    data = bytes.fromhex("0000002a 42f6e979")
    assert read_datagram("gtnet", data) == [Sample(data)] and write_sample("gtnet", data, 5, 5) == data
    assert Signal("int32").from_values(data) == 42 and Signal(index=1).from_values(data) == pytest.approx(123.456)


def test_a_villas_datagram_cut_anywhere_within_a_sample_or_of_another_version_is_refused():
    whole = villas(1, 1, 2) + villas(2, 3, 4)
    for data in [*(whole[:size] for size in range(len(whole)) if size != 24), villas(1, 1, version=1)]:
        with pytest.raises(WireError):
            read_datagram("villas", data)


@settings(max_examples=500)
@given(st.sampled_from(["villas", "gtnet"]), st.binary(max_size=60), st.integers(0, 40), st.integers(0, 3))
def test_any_datagram_gives_finite_numbers_or_is_refused(protocol, noise, at, index):
    good = villas(1, 1, 2) + villas(2, 3)
    try:
        for sample in read_datagram(protocol, good[:at] + noise + good[at + len(noise) :]):
            assert math.isfinite(Signal(index=index).from_values(sample.values))
    except WireError:
        pass

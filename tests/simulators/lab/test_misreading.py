"""Numbers of another type than the scenario says."""

import random
import struct
from types import SimpleNamespace

import pytest

from aggbench.formats.signals import Signal
from aggbench.simulators.lab.devices.misreading import TypeCheck, WordCheck


def spec(power, *named):
    known = {"protocol": "gtnet", "byte_order": "big", "counter": None, "plausible_kw": 25, "twin": {"rated_kw": 5}}
    return SimpleNamespace(signals={"power": power}, named=named, **known)


def doubt(code, rows, kind=None, index=0):
    check = TypeCheck(spec(Signal(kind or "float32", index=index), *["power.type"] * bool(kind)))
    for row in rows:
        check.look(struct.pack(code, *row))
    return check.doubt


@pytest.mark.parametrize(
    ("code", "row", "kind", "said"),
    [
        (">d", [3.3], None, 'would then read 3.3 kW; set type = "float64" for each value'),
        (">2d", [3.3, 0], "float32", 'would then read 3.3 kW; set type = "float64" for each value'),
        (">d", [4], None, 'or power.type = "float32" if it is not'),
        ("<d", [3.3], None, 'set type = "float64" for each value and byte_order = "little"'),
        (">2f", [3.3, 2.1], "float64", 'would then read 3.3 kW; set type = "float32" for each value'),
        (">2f", [4, 0], "float64", 'would then read 4 kW; set type = "float32" for each value'),
        (">3f", [2, 0, 0], "float64", 'would then read 2 kW; set type = "float32" for each value'),
        (">2i", [3, 0], None, 'would then read 3 kW; set power.type = "int32", or "float32" if it does not'),
        (">i", [-3], None, 'would then read -3 kW; set power.type = "int32", or "float32" if it does not'),
    ],
)
def test_a_steady_value_of_another_type_is_named_with_its_key(code, row, kind, said):
    assert doubt(code, [row], kind).endswith(said)


@pytest.mark.parametrize(
    ("code", "row", "kind"),
    [
        (">2f", [3.3, 0], None),
        (">2f", [4, 0], None),
        (">2f", [2.25, 0], "float32"),
        (">2f", [2.1, 1e-12], "float32"),
        (">fi", [2.1, 1], None),
        (">d", [3.31], "float64"),
        (">d", [0.0033 * 1000], "float64"),
    ],
)
def test_a_steady_value_of_the_right_type_is_believed(code, row, kind):
    assert doubt(code, [row], kind) == ""


@pytest.mark.parametrize("sent", ["f", "d"])
@pytest.mark.parametrize("kind", ["float32", "float64"])
def test_values_that_vary_are_always_told_apart(sent, kind):
    draw = random.Random(1)
    for values in (2, 4, 10) * 10:
        rows = [[draw.uniform(-5, 5) for _ in range(values)] for _ in range(12)]
        assert bool(doubt(f">{values}{sent}", rows, kind)) == ((sent == "d") != (kind == "float64"))


@pytest.mark.parametrize("watts", [3300.0, 2048.0, -1250.0])
@pytest.mark.parametrize(
    ("step", "named", "doubted"), [(1, [], False), (-1, [], True), (-1, ["power.word_order"], False)]
)
def test_a_floats_words_in_the_other_order_are_doubted_unless_the_order_is_named(watts, step, named, doubted):
    power = Signal(scale=0.001)
    check = WordCheck(spec(power, *named))
    check.look(power, struct.unpack(">2H", struct.pack(">f", watts))[::step])
    assert (f'read {watts / 1000:g} kW; set power.word_order = "little"' in check.doubt) == doubted

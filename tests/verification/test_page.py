import math

import pytest

from aggbench.verification.report.page import show


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.1 + 0.2 - 0.3, "0"), (-0.0, "0"), (2e-6, "2e-06"), (0.01234, "0.0123"), (1200.0, "1,200"), (math.nan, "-")],
)
def test_a_number_is_shown_as_a_person_reads_it(value, shown):
    assert show(value) == shown

"""Each form of loop gives the plain loop's results on a GPU."""

import pytest
import torch
from cores import currents, slow
from loop_forms import FORMS, T
from loop_oracle import compare, fused_steps


@slow
@pytest.mark.parametrize("name", FORMS)
def test_a_form(name, not_unrolled):
    function, peeled = FORMS[name]
    with torch.device("cuda:0"):
        assert fused_steps(compare(function, currents(T, 2, 3), currents(3, 3))) >= T - peeled

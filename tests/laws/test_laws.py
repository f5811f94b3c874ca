import json
import warnings

import mpmath
import numpy as np
import pytest
import sympy as sp
from helpers import DATA, assert_close
from queues import ARRIVALS, D0, D1

import bdq

DUDIN = json.loads((DATA / "dudin_matrices.json").read_text())


def dudin(name):
    return bdq.MAP(DUDIN[name]["D0"], DUDIN[name]["D"])


@pytest.mark.parametrize(
    "matrix",
    [
        np.array(D0),
        np.array(D0, dtype=np.float32),
        sp.Matrix(D0),
        mpmath.matrix(D0),
        "[-6.5 1; 3.5 -5.5]",
        "D0 = [-6.5, 1;\n 3.5, -5.5];",
        "−6.5\t1\r\n3.5\t−5.5\r\n",
        "[[-6.5, 1], [3.5, -5.5]]",
        r"D_0 = \begin{pmatrix} -6.5 & 1 \\ \frac{7}{2} & -5.5 \\ \end{pmatrix}",
        r"\left(\begin{array}{rr} -6.5 & 1.0 \\[2pt] 3.5 & -5.5 \end{array}\right)",
    ],
)
def test_a_matrix_is_read_in_every_form(matrix):
    assert bdq.MAP(matrix, D1) == ARRIVALS


@pytest.mark.parametrize("index", [1, 2, 3])
def test_dudins_processes_have_their_published_descriptors(index):
    with warnings.catch_warnings(action="error"):
        process = dudin(f"BMAP_{index}").batched({k: f"0.8^{k - 1}*0.2/(1 - 0.8^5)" for k in range(1, 6)})
    assert_close(process.rate, 12.8153, 1e-4)
    assert_close(process.batch_rate, 5, 1e-4)
    assert_close(process.scv, 4, 1e-3)
    assert_close(process.correlation(), index / 10, 1e-3)


def test_rounding_is_mended_warned_of_or_refused():
    with pytest.warns(UserWarning, match=r"row \d"):
        dudin("BMAP^6")
    with pytest.raises(bdq.ModelError, match=r"row \d sums to 0.23"):
        dudin("BMAP^54")
    with pytest.warns(UserWarning, match="rescaled"):
        assert_close(bdq.HyperExponential([0.3333] * 3, [1, 1, 1]).mean, 1)


def test_a_renewal_process_has_its_laws_variation_and_no_correlation():
    law = bdq.HyperExponential([0.25, 0.75], [1, 5])
    assert_close(bdq.Renewal(law).scv, law.var / law.mean**2)
    assert bdq.Renewal(law).correlation(3) == 0


def test_an_n_process_without_renewal_arrivals_is_a_modulated_poisson_process():
    process = bdq.NProcess([1, 0], [[-1, 1], [0, -2]], rates=[1, 7], renewals=0)
    modulated = bdq.MMPP([[-1, 1], [2, -2]], [1, 7])
    assert (process.rate, process.scv, process.correlation()) == (
        modulated.rate,
        modulated.scv,
        modulated.correlation(),
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bdq.MAP([[-1, 1]], D1), "must be square"),
        (lambda: bdq.MAP(D0, [[1]]), "2×2"),
        (lambda: bdq.MAP([[-1, -1], [0, -2]], [[1, 1], [1, 1]]), "row 1, column 2 is -1"),
        (lambda: bdq.MAP([[-1, 0], [0, -2]], [[1, 0], [0, 2]]), "2 closed classes"),
        (lambda: bdq.MAP([[-1, 1], [1, -1]], [[0, 0], [0, 0]]), "no arrivals"),
        (lambda: bdq.PhaseType([1, 0], [[-1, 1], [0, 0]]), "infinite"),
        (lambda: bdq.Renewal(bdq.Deterministic("1 + n")), "phase-type"),
        (lambda: ARRIVALS.batched({1: 0.5, 2: 0.4}), "0.9, not 1"),
    ],
)
def test_each_fault_has_its_own_message(make, message):
    with pytest.raises(bdq.ModelError, match=message):
        make()

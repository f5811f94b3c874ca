"""State diagrams, as pdflatex would have to set them."""

from itertools import combinations

import pytest

import bdq
from bdq.core.expressions import symbol
from bdq.export.diagram import laid_out
from bdq.models.chain.diagram import Sketch
from bdq.symbolic.chain.balance import Equations

CHAINS = [name for name, model in bdq.catalog.items() if isinstance(model, bdq.Chain)]


def sketch_of(name):
    model = bdq.catalog[name]
    sizes = model._description().sizes(model._read({x: 3 + 9 * (x == "S") for x in model.parameters}))[0]
    return Sketch(Equations(model._general(sizes).structure), None)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_no_label_lies_on_another_or_on_a_state(name):
    sketch = sketch_of(name)
    drawing = laid_out(sketch.states(), sketch.arrows())
    assert drawing.labels
    for (a, half_a), (b, half_b) in combinations([*drawing.nodes.values(), *drawing.labels], 2):
        assert abs((a - b).real) >= (half_a + half_b).real or abs((a - b).imag) >= (half_a + half_b).imag


def test_a_threshold_is_drawn_with_its_neighbours():
    sketch = sketch_of("N-policy")
    column = sketch.columns.index(symbol("N"))
    arrows = {(x.source, x.target): x.rate for x in sketch.arrows()}
    assert arrows[(column - 1, 0), (column, 1)] == r"\lambda" and arrows[(1, 1), (0, 0)] == r"\mu"
    assert (column, 0) not in sketch.states() and (0, 1) not in sketch.states()


@pytest.mark.slow
def test_a_chapter_without_a_closed_form_has_the_blocks():
    chain = bdq.Chain("""
        state n in 0.., j in 0..7
        (n, j) -> (n+1, j) at lam*(j+1)/8
        (n, j) -> (n-1, j) at mu
        (n, j) -> (n, (j+1) % 8) at alpha
    """)
    source = bdq.report(chain, rho=[0.5, 1], alpha=1)
    assert "The matrix-geometric method" in source and "Q_{-1}" in source and "tikzpicture" in source


def test_two_thresholds_are_drawn_at_their_values():
    chain = bdq.Chain("""
        state n in 0.., j in 0..1
        (n, j) -> (n+1, j) at lam if n < U-1 or j == 1
        (U-1, 0) -> (U, 1) at lam
        (n, 0) -> (n-1, 0) at mu1
        (n, 1) -> (n-1, 1) at mu2 if n > D
        (D, 1) -> (D-1, 0) at mu2
    """)
    description = chain._description()
    _, figure = description.figures(None, "x", description.sizes(chain._read({"D": 2, "U": 5})))
    assert "$D = 2$, $U = 5$" in figure and r"\mu_{2}" in figure

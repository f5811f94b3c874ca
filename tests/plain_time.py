"""Plain references for questions about time, on the dense generator of a birth-death chain. Call inside workdps."""

import mpmath
from helpers import big


def generator(births, deaths):
    """Births from n = 0 and deaths from n = 1."""
    Q = mpmath.zeros(len(deaths) + 1)
    for k, (birth, death) in enumerate(zip(births, deaths, strict=True)):
        Q[k, k + 1], Q[k + 1, k] = big(birth), big(death)
        Q[k, k] -= big(birth)
        Q[k + 1, k + 1] -= big(death)
    return Q


def transform(Q, start, s):
    return mpmath.lu_solve((big(s) * mpmath.eye(Q.rows) - Q).T, mpmath.unitvector(Q.rows, start + 1))


def law(Q, start, time):
    return mpmath.expm(Q * big(time))[start, :]


class Passage:
    def __init__(self, Q, start, targets):
        inner = [k for k in range(Q.rows) if k not in targets]
        self.T = mpmath.matrix([[Q[j, k] for k in inner] for j in inner])
        self.exits = {x: mpmath.matrix([Q[j, x] for j in inner]) for x in targets}
        self.exit, self.place = sum(self.exits.values(), mpmath.zeros(len(inner), 1)), inner.index(start)

    def lst(self, s):
        return mpmath.lu_solve(big(s) * mpmath.eye(self.T.rows) - self.T, self.exit)[self.place]

    def p_end(self, state):
        return mpmath.lu_solve(-self.T, self.exits[state])[self.place]

    def moment(self, order):
        x = mpmath.ones(self.T.rows, 1)
        for k in range(1, order + 1):
            x = mpmath.lu_solve(-self.T, k * x)
        return x[self.place]

    def pdf(self, time):
        return (mpmath.expm(self.T * big(time)) * self.exit)[self.place]

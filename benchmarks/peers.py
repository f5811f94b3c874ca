"""The same questions put to other tools, each as a competent user of it would."""

import random
from typing import Any

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

D0, D1 = np.array([[-6.5, 1], [3.5, -5.5]]), np.array([[3.5, 2], [0.5, 1.5]])


def _blocks(rate: float) -> dict[str, np.ndarray]:
    """MAP/E2/1, with the states of a level ordered by (stage, phase)."""
    eye, first, exits = np.eye(2), np.array([[1.0, 0]]), np.array([[0], [rate]])
    return {
        "wake": np.kron(first, D1),
        "up": np.kron(eye, D1),
        "local": np.kron(eye, D0) + np.kron([[-rate, rate], [0, -rate]], eye),
        "down": np.kron(exits @ first, eye),
        "sleep": np.kron(exits, eye),
    }


def ldqbd_mean(rate: float, capacity: int) -> float:
    from line_solver.api.mam.ldqbd import ldqbd

    x, rest = _blocks(rate), capacity - 1
    local = [D0, *[x["local"]] * rest, x["local"] + x["up"]]
    law = np.ravel(ldqbd([x["wake"], *[x["up"]] * rest], local, [x["sleep"], *[x["down"]] * rest]).pi)
    return float(law @ np.arange(capacity + 1))


def sparse_loss(rate: float, capacity: int) -> float:
    x, sparse = _blocks(rate), scipy.sparse
    first, last = (sparse.coo_array(([1.0], ([k], [0])), shape=(capacity, 1)) for k in (0, capacity - 1))
    busy = sum(sparse.kron(sparse.eye(capacity, k=k), x[name]) for k, name in ((-1, "down"), (0, "local"), (1, "up")))
    busy = busy + sparse.kron(last @ last.T, x["up"])
    whole = sparse.bmat([[D0, sparse.kron(first.T, x["wake"])], [sparse.kron(first, x["sleep"]), busy]]).T.tocsc()
    law = np.append(1, scipy.sparse.linalg.spsolve(whole[1:, 1:], -whole[1:, [0]].toarray()))
    return float((law[-4:] @ x["up"]).sum() / law.sum() / 4)


def general(service: dict[str, Any], capacity: int) -> dict[str, Any]:
    from line_solver.api.qsys.mapg1k import qsys_mapg1k

    return qsys_mapg1k(D0, D1, service, capacity)


def banerjee_departures(digits: int) -> list[Any]:
    """The law that departures leave, from the chain embedded at the ends of the two stages of each service.

    Its 126 states are (number, phase) for each stage, and for the idle server.
    """
    top = 31
    with mpmath.workdps(digits + 5):
        hidden, shown, eye = mpmath.matrix(D0.tolist()), mpmath.matrix(D1.tolist()), mpmath.eye(2)
        system = mpmath.eye(2 + 4 * top)

        def put(source: int, target: int, block: Any) -> None:
            for i, j in np.ndindex(2, 2):
                system[2 * target + j, 2 * source + i] -= block[i, j]

        put(0, 1, (-hidden) ** -1 * shown)
        for start in range(1, top + 1):
            rate = 5 + mpmath.mpf(start) / 5
            free, full = (rate * eye - hidden) ** -1, (rate * eye - hidden - shown) ** -1
            one, two = eye, 0 * eye  # The flows into each stage at a level.
            for level in range(start, top + 1):
                times = full if level == top else free
                one = one * times
                two = (two + rate * one) * times
                put(start, top + level, rate * two)
                one, two = one * shown, two * shown
        for level in range(1, top + 1):
            put(top + level, level - 1, eye)
        for k in range(system.cols):
            system[0, k] = int(k >= 2 + 2 * top)
        law = mpmath.lu_solve(system, mpmath.eye(system.rows)[:, 0])
        return [law[2 * (top + k)] + law[2 * (top + k) + 1] for k in range(1, top + 1)]


def dense_transient(last: int) -> np.ndarray:
    generator = np.diag(np.full(last, 1000.0), 1) + np.diag(np.arange(1.0, last + 1), -1)
    return scipy.linalg.expm(generator - np.diag(generator.sum(axis=1)))[0]


def numpy_table(loads: np.ndarray) -> list[tuple[float, float, float]]:
    """p0, Ls and Ws for λ/(n+1) and nμ, with 40 states."""
    states, rows = np.arange(40), []
    for load in loads:
        births = load / (states + 1)
        weights = np.concatenate([[1], np.cumprod(births[:-1] / states[1:])])
        law = weights / weights.sum()
        mean = law @ states
        rows.append((law[0], mean, mean / (law @ births)))
    return rows


def ciw_wait(customers: int) -> float:
    """The mean wait in MAP/E2/1/31."""
    import ciw

    class Markovian(ciw.dists.Distribution):
        phase = 0
        weights = np.maximum(np.hstack([D0, D1]), 0).cumsum(axis=1).tolist()

        def sample(self, t: float | None = None, ind: Any = None) -> float:
            time = 0.0
            while True:
                time += random.expovariate(self.weights[self.phase][-1])
                arrives, self.phase = divmod(random.choices(range(4), cum_weights=self.weights[self.phase])[0], 2)
                if arrives:
                    return time

    ciw.seed(1)
    network = ciw.create_network(
        [Markovian()], service_distributions=[ciw.dists.Gamma(2, 0.1)], number_of_servers=[1], queue_capacities=[30]
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_customers(customers, method="Arrive")
    return float(np.mean([x.waiting_time for x in run.get_all_records(only=["service"])]))
